//! Times loops against each other. They take turns, so that the machine's moods hit all alike.

use std::sync::Barrier;
use std::thread;
use std::time::Instant;

const ROUNDS: usize = 21;

/// Makes this many calls, as the thread with this index.
type Loop<'a> = Box<dyn Fn(usize, usize) + Sync + 'a>;

#[derive(Default)]
pub struct Race<'a>(Vec<(&'static str, Loop<'a>)>);

/// Median nanoseconds a call: a row for each loop, and a column for each number of threads.
pub struct Results {
    pub threads: Vec<usize>,
    rows: Vec<(&'static str, Vec<f64>)>,
}

impl<'a> Race<'a> {
    /// Enters a loop that needs no state of its own.
    pub fn call(&mut self, name: &'static str, call: impl Fn() + Sync + 'a) {
        self.enter(name, move |calls, _| (0..calls).for_each(|_| call()));
    }

    pub fn enter(&mut self, name: &'static str, run: impl Fn(usize, usize) + Sync + 'a) {
        self.0.push((name, Box::new(run)));
    }

    /// Runs at 1, 2 and all threads, and prints the table.
    pub fn run(&self, title: &str, calls: usize) -> Results {
        let mut threads = vec![1, 2, thread::available_parallelism().map_or(2, |n| n.get().max(2))];
        threads.dedup();
        let mut rows: Vec<_> = self.0.iter().map(|(name, _)| (*name, Vec::new())).collect();
        for &threads in &threads {
            let mut samples = vec![Vec::new(); rows.len()];
            for _ in 0..ROUNDS {
                for ((_, run), samples) in self.0.iter().zip(&mut samples) {
                    samples.push(time(run, calls, threads));
                }
            }
            for ((_, row), samples) in rows.iter_mut().zip(samples) {
                row.push(median(samples));
            }
        }
        let results = Results { threads, rows };
        results.heading(&format!("{title}, ns a call"));
        for (name, row) in &results.rows {
            print_row(name, row.iter().map(|nanos| format!("{nanos:.1}")));
        }
        results
    }
}

/// The mean of the threads' own times, which leaves out starting and joining them.
fn time(run: &Loop<'_>, calls: usize, threads: usize) -> f64 {
    let start_line = &Barrier::new(threads);
    let seconds: f64 = thread::scope(|scope| {
        let runner = |index| {
            scope.spawn(move || {
                // Warms the processor's caches, which the loop before has filled with its own data.
                run(calls / 4, index);
                start_line.wait();
                let start = Instant::now();
                run(calls, index);
                start.elapsed().as_secs_f64()
            })
        };
        let runners: Vec<_> = (0..threads).map(runner).collect();
        runners.into_iter().map(|runner| runner.join().unwrap()).sum()
    });
    seconds * 1e9 / (calls * threads) as f64
}

pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

pub fn print_row(name: &str, cells: impl IntoIterator<Item = String>) {
    let cells: String = cells.into_iter().map(|cell| format!(" {cell:>12} |")).collect();
    println!("| {name:<58} |{cells}");
}

pub fn print_heading(title: &str, columns: &[String]) {
    println!();
    print_row(title, columns.iter().cloned());
    print_row("---", columns.iter().map(|_| "--:".into()));
}

pub fn threads_label(threads: usize) -> String {
    if threads == 1 { "1 thread".into() } else { format!("{threads} threads") }
}

impl Results {
    pub fn row(&self, name: &str) -> &[f64] {
        &self.rows.iter().find(|row| row.0 == name).expect("a loop of this race").1
    }

    pub fn heading(&self, title: &str) {
        print_heading(title, &self.threads.iter().copied().map(threads_label).collect::<Vec<_>>());
    }

    /// Prints how many times longer the fastest of `over` takes than `under`.
    pub fn ratio(&self, label: &str, over: &[&str], under: &str) {
        let cell = |(column, under): (usize, &f64)| {
            let over = over.iter().map(|name| self.row(name)[column]).fold(f64::MAX, f64::min);
            format!("{:.2}x", over / under)
        };
        print_row(label, self.row(under).iter().enumerate().map(cell));
    }
}

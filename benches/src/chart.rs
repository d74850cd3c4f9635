//! Draws the README's chart.

use std::fs;

use crate::harness::Summary;
use crate::table::threads_label;

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/benchmark.svg");
const WIDTH: f64 = 760.0;
const LABELS: f64 = 220.0;
const TOP: f64 = 68.0;
const ROW: f64 = 26.0;

/// One panel of bars for one thread and one for two, on the same linear scale.
pub fn draw(times: &[(&str, Vec<Summary>)], ours: &[&str], peers: &[&str]) {
    let names = [ours, peers].concat();
    let medians = |name: &str| {
        let (_, row) = times.iter().find(|row| row.0 == name).expect("a loop that was timed");
        [row[0].median, row[1].median]
    };
    let panel = (WIDTH - LABELS) / 2.0;
    let longest = names.iter().flat_map(|name| medians(name)).fold(0.0, f64::max);
    let height = TOP + ROW * names.len() as f64 + 12.0;

    let mut svg = vec![
        format!(
            r##"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" viewBox="0 0 {WIDTH} {height}" font-family="sans-serif" font-size="13" fill="#222">"##
        ),
        r#"<rect width="100%" height="100%" rx="6" fill="white"/>"#.into(),
        r#"<text x="16" y="26" font-size="15" font-weight="bold">Nanoseconds to read a value with a TTL (shorter is faster)</text>"#.into(),
    ];
    let left = |column: usize| LABELS + panel * column as f64;
    for column in 0..2 {
        let (x, label) = (left(column), threads_label(column + 1));
        svg.push(format!(r##"<text x="{x}" y="{}" fill="#666">{label}</text>"##, TOP - 10.0));
    }
    for (row, name) in names.iter().enumerate() {
        let (top, baseline) = (TOP + ROW * row as f64, TOP + ROW * row as f64 + 14.0);
        let (colour, weight) =
            if row < ours.len() { ("#0b7a5b", "bold") } else { ("#9aa3ad", "normal") };
        let label = name.replace('<', "&lt;").replace('>', "&gt;");
        svg.push(format!(
            r#"<text x="{}" y="{baseline}" text-anchor="end" font-weight="{weight}">{label}</text>"#,
            LABELS - 10.0
        ));
        for (column, nanos) in medians(name).into_iter().enumerate() {
            let (x, length) = (left(column), (nanos / longest * (panel - 50.0)).max(1.0));
            let decimals = usize::from(nanos < 10.0);
            svg.push(format!(
                r#"<rect x="{x}" y="{top}" width="{length:.1}" height="18" fill="{colour}"/><text x="{:.1}" y="{baseline}">{nanos:.decimals$}</text>"#,
                x + length + 6.0
            ));
        }
    }
    svg.push("</svg>\n".into());
    match fs::write(PATH, svg.join("\n")) {
        Ok(()) => println!("\nredrew docs/benchmark.svg"),
        Err(cause) => eprintln!("\ncould not write {PATH}: {cause}"),
    }
}

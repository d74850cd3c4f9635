//! Prints Markdown tables.

pub fn print_heading(title: &str, columns: &[String]) {
    println!();
    print_row(title, columns.iter().cloned());
    print_row("---", columns.iter().map(|_| "--:".into()));
}

pub fn print_row(name: &str, cells: impl IntoIterator<Item = String>) {
    let cells: String = cells.into_iter().map(|cell| format!(" {cell:>22} |")).collect();
    println!("| {name:<52} |{cells}");
}

pub fn threads_label(threads: usize) -> String {
    if threads == 1 { "1 thread".into() } else { format!("{threads} threads") }
}

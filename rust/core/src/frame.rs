//! A plain table of results, on its way to the caller.

pub enum Column {
    Text(Vec<String>),
    Number(Vec<f64>),
}

#[derive(Default)]
pub struct Frame {
    pub columns: Vec<(String, Column)>,
}

impl Frame {
    /// An empty table whose text columns come before its number columns.
    pub fn new(text: &[&str], numbers: &[&str]) -> Self {
        let text = text.iter().map(|name| (name.to_string(), Column::Text(Vec::new())));
        Self {
            columns: text
                .chain(numbers.iter().map(|name| (name.to_string(), Column::Number(Vec::new()))))
                .collect(),
        }
    }

    pub fn push(&mut self, text: &[&str], numbers: &[f64]) {
        assert_eq!(text.len() + numbers.len(), self.columns.len());
        for (index, (_, column)) in self.columns.iter_mut().enumerate() {
            match column {
                Column::Text(cells) => cells.push(text[index].to_owned()),
                Column::Number(cells) => cells.push(numbers[index - text.len()]),
            }
        }
    }
}

//! Each column's least and greatest value, and the faults in the data that they reveal.

use crate::error::list;
use crate::kernels::{extremes, update};
use crate::rows::Rows;
use crate::{Result, bail};

#[derive(Clone, Default)]
pub struct Extremes {
    pub low: Vec<f64>,
    pub high: Vec<f64>,
}

impl Extremes {
    pub fn new(width: usize) -> Self {
        Self { low: vec![f64::INFINITY; width], high: vec![f64::NEG_INFINITY; width] }
    }

    pub fn include_column(&mut self, index: usize, values: &[f64]) {
        let (low, high) = extremes(values);
        self.low[index] = self.low[index].min(low);
        self.high[index] = self.high[index].max(high);
    }

    pub fn include(&mut self, low: &[f64], high: &[f64]) {
        update(&mut self.low, low, low, |least, x, _| if x < least { x } else { least });
        update(&mut self.high, high, high, |most, x, _| if x > most { x } else { most });
    }

    pub fn of(rows: &Rows) -> Self {
        let (mut extremes, mut buffer) = (Self::new(rows.width()), Vec::new());
        (0..rows.width())
            .for_each(|j| extremes.include_column(j, rows.column(j, 0..rows.count(), &mut buffer)));
        extremes
    }

    /// Refuses infinite, empty and constant columns.
    pub fn check(&self, rows: Option<&Rows>, names: &[String]) -> Result<()> {
        let named = |test: &dyn Fn(f64, f64) -> bool| -> Vec<usize> {
            (0..self.low.len()).filter(|&j| test(self.low[j], self.high[j])).collect()
        };
        if let Some(&j) = named(&|low, high| low == f64::NEG_INFINITY || high == f64::INFINITY).first() {
            let row = rows.and_then(|rows| {
                (0..rows.count()).find(|&i| rows.get(i, j).is_infinite()).map(|i| rows.origin(i))
            });
            let place = row.map_or(String::new(), |row| format!(" in row {}", row + 1));
            bail!(
                Data,
                "column {} holds an infinite value{place}. Correct it, or make it missing.",
                names[j]
            );
        }
        let spelled = |columns: Vec<usize>| list(columns.iter().map(|&j| &names[j]));
        let empty = named(&|low, high| low > high);
        if !empty.is_empty() {
            bail!(Data, "every value is missing in {}. Remove such columns from the model.", spelled(empty));
        }
        let constant = named(&|low, high| low == high);
        if !constant.is_empty() {
            bail!(
                Data,
                "the rows in use are constant (zero variance) in {}. Remove such columns from the model.",
                spelled(constant)
            );
        }
        Ok(())
    }

    /// A warning about far-off repeated values that look like codes for "missing".
    pub fn suspicious_codes(&self, rows: &Rows, names: &[String]) -> Option<String> {
        let mut found = Vec::new();
        for j in 0..self.low.len() {
            for code in [self.low[j], self.high[j]].into_iter().filter(|&value| looks_like_code(value)) {
                let mut others = rows.column_vector(j);
                let repeats = others.iter().filter(|&&x| x == code).count();
                others.retain(|&x| {
                    !x.is_nan() && x != code && !(looks_like_code(x) && (x - code).abs() <= 2.0)
                });
                let (low, high) = extremes(&others);
                if repeats >= 2 && high > low && (low - code).max(code - high) >= high - low {
                    found.push(format!("{code} in {} ({repeats} times)", names[j]));
                }
            }
        }
        code_warning(&found)
    }

    /// As [`Extremes::suspicious_codes`] without the rows. It flags a code-like extreme that the column's
    /// variance can hardly be explained without.
    pub fn far_codes(&self, moments: &crate::moments::Moments, names: &[String]) -> Option<String> {
        let mean = moments.mean.as_ref()?;
        let suspect = |j: usize, code: f64, other: f64| {
            let (far, near) = ((code - mean[j]).abs(), (other - mean[j]).abs());
            (looks_like_code(code)
                && code.abs() >= 90.0
                && far > 4.0 * near
                && moments.sd[j].powi(2) > 0.1 * far * near)
                .then(|| format!("{code} in {}", names[j]))
        };
        let found: Vec<String> = (0..mean.len())
            .flat_map(|j| [suspect(j, self.low[j], self.high[j]), suspect(j, self.high[j], self.low[j])])
            .flatten()
            .collect();
        code_warning(&found)
    }
}

fn code_warning(found: &[String]) -> Option<String> {
    (!found.is_empty()).then(|| format!("A value lies far from the others and may be a code for missing: {}. If so, pass it as na_values.", list(found)))
}

/// 9, 99, 999, 88, 777, 98, 997, 1000 and so on, of either sign.
fn looks_like_code(value: f64) -> bool {
    if value.fract() != 0.0 || !(9.0..1e10).contains(&value.abs()) {
        return false;
    }
    let digits = (value.abs() as u64).to_string().into_bytes();
    let (last, head) = digits.split_last().expect("a number has a digit");
    let repeated = *last >= b'6' && head.iter().all(|digit| digit == last);
    let round = digits.len() >= 3 && digits[0] == b'1' && digits[1..].iter().all(|&digit| digit == b'0');
    repeated || (round && value < 0.0) || (*last >= b'6' && head.iter().all(|&digit| digit == b'9'))
}

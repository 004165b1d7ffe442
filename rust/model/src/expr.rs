//! Arithmetic on parameters: parsed into a flat list, and differentiated in reverse.

use pacm_core::sparse::Sparse;
use pacm_core::{Result, bail, dist};

use crate::lexer::{Kind, Token};
use crate::spec::suggestion;

pub const MAX_NESTING: usize = 200;

/// A function's name, and its value and slope at a point.
type Function = (&'static str, fn(f64) -> (f64, f64));

const FUNCTIONS: [Function; 15] = [
    ("sqrt", |x| (x.sqrt(), 0.5 / x.sqrt())),
    ("exp", |x| (x.exp(), x.exp())),
    ("log", |x| (x.ln(), x.recip())),
    ("log10", |x| (x.log10(), std::f64::consts::LOG10_E / x)),
    ("log2", |x| (x.log2(), std::f64::consts::LOG2_E / x)),
    ("abs", |x| (x.abs(), x.signum())),
    ("sin", |x| (x.sin(), x.cos())),
    ("cos", |x| (x.cos(), -x.sin())),
    ("tan", |x| (x.tan(), x.cos().powi(-2))),
    ("atan", |x| (x.atan(), (1.0 + x * x).recip())),
    ("tanh", |x| (x.tanh(), x.cosh().powi(-2))),
    ("atanh", |x| (x.atanh(), (1.0 - x * x).recip())),
    ("pnorm", |x| (dist::normal_cdf(x), dist::normal_pdf(x))),
    ("qnorm", |p| {
        let z = if (0.0..=1.0).contains(&p) { dist::normal_quantile(p) } else { f64::NAN };
        (z, dist::normal_pdf(z).recip())
    }),
    ("plogis", |x| ((1.0 + (-x).exp()).recip(), 0.25 * (x / 2.0).cosh().powi(-2))),
];

/// Operands are positions earlier in the list.
#[derive(Clone, Copy, Debug)]
pub enum Node {
    Constant(f64),
    Input(usize),
    Negate(usize),
    Binary(char, usize, usize),
    Call(usize, usize),
}

/// The last node is the result. A flat list keeps long sums off the call stack.
#[derive(Clone, Debug, Default)]
pub struct Expr(pub Vec<Node>);

impl Expr {
    /// `first - second`.
    pub fn difference(first: Node, second: Node) -> Self {
        Self(vec![first, second, Node::Binary('-', 0, 1)])
    }

    pub fn push(&mut self, node: Node) -> usize {
        self.0.push(node);
        self.0.len() - 1
    }

    pub fn inputs(&self) -> impl Iterator<Item = usize> + '_ {
        self.0.iter().filter_map(|node| if let Node::Input(input) = node { Some(*input) } else { None })
    }

    /// Appends `other`, with `place` supplying the node for each of its inputs.
    pub fn append(
        &mut self,
        other: &Self,
        mut place: impl FnMut(&mut Self, usize) -> Result<usize>,
    ) -> Result<usize> {
        let mut at = Vec::with_capacity(other.0.len());
        for &node in &other.0 {
            at.push(match node {
                Node::Input(input) => place(self, input)?,
                Node::Constant(_) => self.push(node),
                Node::Negate(a) => self.push(Node::Negate(at[a])),
                Node::Binary(op, a, b) => self.push(Node::Binary(op, at[a], at[b])),
                Node::Call(function, a) => self.push(Node::Call(function, at[a])),
            });
        }
        Ok(at[at.len() - 1])
    }

    fn forward(&self, input: impl Fn(usize) -> f64) -> Vec<f64> {
        let mut values: Vec<f64> = Vec::with_capacity(self.0.len());
        for &node in &self.0 {
            values.push(match node {
                Node::Constant(value) => value,
                Node::Input(index) => input(index),
                Node::Negate(a) => -values[a],
                Node::Binary('+', a, b) => values[a] + values[b],
                Node::Binary('-', a, b) => values[a] - values[b],
                Node::Binary('*', a, b) => values[a] * values[b],
                Node::Binary('/', a, b) => values[a] / values[b],
                Node::Binary(_, a, b) => values[a].powf(values[b]),
                Node::Call(function, a) => FUNCTIONS[function].1(values[a]).0,
            });
        }
        values
    }

    pub fn value(&self, input: impl Fn(usize) -> f64) -> f64 {
        self.forward(input)[self.0.len() - 1]
    }

    /// The value, and its gradient with respect to the inputs.
    pub fn differentiate(&self, input: impl Fn(usize) -> f64) -> (f64, Sparse) {
        let values = self.forward(input);
        let (mut slopes, mut gradient) = (vec![0.0; values.len()], Vec::new());
        slopes[values.len() - 1] = 1.0;
        for (at, &node) in self.0.iter().enumerate().rev() {
            let slope = slopes[at];
            match node {
                Node::Constant(_) => {}
                Node::Input(index) => gradient.push((index, slope)),
                Node::Negate(a) => slopes[a] -= slope,
                Node::Call(function, a) => slopes[a] += slope * FUNCTIONS[function].1(values[a]).1,
                Node::Binary(op, a, b) => {
                    let (x, y) = (values[a], values[b]);
                    let (left, right) = match op {
                        '+' => (1.0, 1.0),
                        '-' => (1.0, -1.0),
                        '*' => (y, x),
                        '/' => (y.recip(), -x / (y * y)),
                        _ => (y * x.powf(y - 1.0), if x > 0.0 { values[at] * x.ln() } else { 0.0 }),
                    };
                    slopes[a] += slope * left;
                    slopes[b] += slope * right;
                }
            }
        }
        (values[values.len() - 1], gradient)
    }
}

/// Recursive descent over a statement's tokens.
pub struct Reader<'a, 'b> {
    pub tokens: &'b [Token<'a>],
    pub line: u32,
    pub expr: Expr,
    /// The name of each input.
    pub labels: Vec<String>,
    depth: usize,
}

impl<'a, 'b> Reader<'a, 'b> {
    pub fn new(line: u32) -> Self {
        Self { tokens: &[], line, expr: Expr::default(), labels: Vec::new(), depth: 0 }
    }

    /// Reads all of `tokens` as one expression, and returns its node.
    pub fn read(&mut self, tokens: &'b [Token<'a>]) -> Result<usize> {
        self.tokens = tokens;
        let node = self.sum()?;
        match self.tokens.first() {
            Some(token) => bail!(
                Model,
                "line {}: unexpected {} in the expression; is an operator missing before it?",
                token.line,
                token.text
            ),
            None => Ok(node),
        }
    }

    fn take(&mut self, symbols: &str) -> Option<char> {
        let Kind::Symbol(symbol) = self.tokens.first()?.kind else { return None };
        symbols.contains(symbol).then(|| {
            self.tokens = &self.tokens[1..];
            symbol
        })
    }

    fn chain(&mut self, symbols: &str, operand: fn(&mut Self) -> Result<usize>) -> Result<usize> {
        let mut left = operand(self)?;
        while let Some(op) = self.take(symbols) {
            let right = operand(self)?;
            left = self.expr.push(Node::Binary(op, left, right));
        }
        Ok(left)
    }

    fn sum(&mut self) -> Result<usize> {
        self.chain("+-", |reader| reader.chain("*/", Self::signed))
    }

    fn signed(&mut self) -> Result<usize> {
        self.depth += 1;
        if self.depth > MAX_NESTING {
            bail!(
                Model,
                "line {}: the expression is nested more deeply than the limit of {MAX_NESTING} levels.",
                self.line
            );
        }
        let node = match self.take("+-") {
            Some('+') => self.signed()?,
            Some(_) => self.signed().map(|operand| self.expr.push(Node::Negate(operand)))?,
            None => {
                let base = self.atom()?;
                match self.take("^") {
                    Some(op) => self.signed().map(|power| self.expr.push(Node::Binary(op, base, power)))?,
                    None => base,
                }
            }
        };
        self.depth -= 1;
        Ok(node)
    }

    fn closed(&mut self) -> Result<usize> {
        let node = self.sum()?;
        if self.take(")").is_none() {
            bail!(Model, "line {}: a closing parenthesis is missing.", self.line);
        }
        Ok(node)
    }

    fn atom(&mut self) -> Result<usize> {
        let Some((&token, rest)) = self.tokens.split_first() else {
            bail!(Model, "line {}: the expression ends too soon; a label or a number is missing.", self.line);
        };
        self.tokens = rest;
        match token.kind {
            Kind::Number(value) => Ok(self.expr.push(Node::Constant(value))),
            Kind::Symbol('(') => self.closed(),
            Kind::Name if self.take("(").is_some() => {
                let Some(function) = FUNCTIONS.iter().position(|function| function.0 == token.text) else {
                    let hint = suggestion(token.text, FUNCTIONS.iter().map(|function| function.0));
                    bail!(Model, "line {}: there is no function {}{hint}", token.line, token.text);
                };
                self.closed().map(|argument| self.expr.push(Node::Call(function, argument)))
            }
            Kind::Name | Kind::Quoted => {
                self.labels.push(token.text.to_owned());
                Ok(self.expr.push(Node::Input(self.labels.len() - 1)))
            }
            _ => bail!(Model, "line {}: unexpected {} in the expression.", token.line, token.text),
        }
    }
}

#[cfg(test)]
mod tests {
    use crate::Spec;

    #[test]
    fn gradients_match_finite_differences() {
        let spec =
            Spec::parse("d := -a^2 + sqrt(b)/c * exp(a - c) + b^c - plogis(a) * qnorm(c) + 2^-a").unwrap();
        let formula = &spec.formulas[0];
        let at = |shift: usize, h: f64| {
            move |input: usize| {
                let index = usize::from(formula.labels[input].as_bytes()[0] - b'a');
                [0.3, 1.7, 0.6][index] + if input == shift { h } else { 0.0 }
            }
        };
        for (input, slope) in formula.expr.differentiate(at(0, 0.0)).1 {
            let numeric = (formula.expr.value(at(input, 1e-6)) - formula.expr.value(at(input, -1e-6))) / 2e-6;
            assert!((slope - numeric).abs() < 1e-8);
        }
    }
}

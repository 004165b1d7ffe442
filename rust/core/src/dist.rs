//! Distribution functions: statrs where it has them, and the two that it lacks.

use std::f64::consts::{FRAC_PI_2, PI, SQRT_2};
use std::sync::LazyLock;

use statrs::function::{beta::checked_beta_reg, beta::inv_beta_reg, erf::erfc_inv, gamma};

pub fn normal_pdf(z: f64) -> f64 {
    (-0.5 * z * z).exp() / (2.0 * PI).sqrt()
}

pub fn normal_cdf(z: f64) -> f64 {
    0.5 * libm::erfc(-z / SQRT_2)
}

pub fn normal_quantile(p: f64) -> f64 {
    if p.is_nan() { p } else { -SQRT_2 * erfc_inv(2.0 * p) }
}

pub fn chi_square_tail(x: f64, df: f64) -> f64 {
    match (x, df) {
        _ if x.is_nan() || df.is_nan() || df <= 0.0 => f64::NAN,
        _ if x <= 0.0 => 1.0,
        _ if x > 4.0 * df + 1e4 => 0.0,
        _ => gamma::checked_gamma_ur(df / 2.0, x / 2.0).unwrap_or(0.0),
    }
}

pub fn f_tail(f: f64, df1: f64, df2: f64) -> f64 {
    checked_beta_reg(df2 / 2.0, df1 / 2.0, df2 / (df2 + df1 * f.max(0.0))).map_or(f64::NAN, |p| p + 0.0 * f)
}

/// Past this many degrees of freedom the incomplete beta loses digits, and t is normal anyway.
const NORMAL_DF: f64 = 1e5;

/// The two-sided p-value of `t`; infinite `df` gives the normal.
pub fn two_sided(t: f64, df: f64) -> f64 {
    if df > NORMAL_DF { 2.0 * normal_cdf(-t.abs()) } else { f_tail(t * t, 1.0, df) }
}

/// The multiple of the standard error that gives a central interval of coverage `level`.
pub fn critical_value(level: f64, df: f64) -> f64 {
    if df > NORMAL_DF || df <= 0.0 {
        return normal_quantile(0.5 + level / 2.0);
    }
    let x = inv_beta_reg(df / 2.0, 0.5, 1.0 - level);
    (df * (1.0 - x) / x).sqrt()
}

/// Past this noncentrality the mixture has too many terms, and an approximation is as good.
const LONGEST_SUM: f64 = 1e7;

/// The noncentral chi-square distribution function: a Poisson mixture, summed outwards from its mode.
pub fn noncentral_chi_square_cdf(x: f64, df: f64, noncentrality: f64) -> f64 {
    if x <= 0.0 || noncentrality <= 0.0 {
        return 1.0 - chi_square_tail(x, df);
    }
    if noncentrality > LONGEST_SUM {
        // Pearson's three-moment match, then Wilson and Hilferty's cube root.
        let (second, third) = (df + 2.0 * noncentrality, df + 3.0 * noncentrality);
        let matched_df = second * (second / third).powi(2);
        let (ratio, spread) =
            ((x - df - noncentrality) * second / third / matched_df, 2.0 / (9.0 * matched_df));
        return normal_cdf((((ratio.max(-1.0)).ln_1p() / 3.0).exp_m1() + spread) / spread.sqrt());
    }
    let (half, rate) = (x / 2.0, noncentrality / 2.0);
    let mode = rate.floor();
    let shape = df / 2.0 + mode;
    let first_weight = (mode * rate.ln() - rate - gamma::ln_gamma(mode + 1.0)).exp();
    let first_cdf = 1.0 - chi_square_tail(x, 2.0 * shape);
    let first_log_step = shape * half.ln() - half - gamma::ln_gamma(shape + 1.0);
    let (mut sum, mut mass) = (first_weight * first_cdf, first_weight);
    for upwards in [true, false] {
        let (mut weight, mut cdf, mut log_step, mut j) = (first_weight, first_cdf, first_log_step, 0.0);
        while weight > 1e-17 * first_weight && (upwards || j < mode) {
            if upwards {
                cdf -= log_step.exp();
                log_step += (half / (shape + j + 1.0)).ln();
                weight *= rate / (mode + j + 1.0);
            } else {
                log_step += ((shape - j) / half).ln();
                cdf += log_step.exp();
                weight *= (mode - j) / rate;
            }
            j += 1.0;
            sum += weight * cdf;
            mass += weight;
        }
    }
    (sum / mass).clamp(0.0, 1.0)
}

/// The noncentrality at which the distribution function at `x` equals `probability`, or 0.
pub fn noncentrality_for(x: f64, df: f64, probability: f64) -> f64 {
    if !(x.is_finite() && df > 0.0) {
        return f64::NAN;
    }
    let gap = |noncentrality| {
        let cdf = noncentral_chi_square_cdf(x, df, noncentrality).clamp(1e-15, 1.0 - 1e-15);
        // On the probit scale the function is nearly straight, so secants converge at once.
        normal_quantile(cdf) - normal_quantile(probability)
    };
    let spread = 4.0 * (4.0 * x + 2.0 * df).sqrt() + 10.0;
    let (mut low, mut high) = ((x - df - spread).max(0.0), (x - df).max(0.0) + spread);
    let (mut at_low, mut at_high) = (gap(low), gap(high));
    if at_low <= 0.0 {
        return low;
    }
    for _ in 0..100 {
        let next = high - at_high * (high - low) / (at_high - at_low);
        let at_next = gap(next);
        if at_next * at_high < 0.0 {
            (low, at_low) = (high, at_high);
        } else {
            at_low /= 2.0;
        }
        (high, at_high) = (next, at_next);
        if at_next.abs() < 1e-9 {
            break;
        }
    }
    high
}

/// Gauss-Legendre nodes and weights on [-1, 1], by Newton's method on the Legendre polynomial.
static QUADRATURE: LazyLock<[(f64, f64); 8]> = LazyLock::new(|| {
    std::array::from_fn(|i| {
        let (mut x, mut slope) = ((PI * (i as f64 + 0.75) / 8.5).cos(), 0.0);
        for _ in 0..20 {
            let (mut previous, mut value) = (1.0, x);
            for degree in (2..=8).map(f64::from) {
                (previous, value) =
                    (value, ((2.0 * degree - 1.0) * x * value - (degree - 1.0) * previous) / degree);
            }
            slope = 8.0 * (x * value - previous) / (x * x - 1.0);
            x -= value / slope;
        }
        (x, 2.0 / ((1.0 - x * x) * slope * slope))
    })
});

/// The standard bivariate normal with one correlation, prepared for many evaluations.
pub struct Bivariate {
    pub rho: f64,
    /// Sine, 1 / (2 cos^2) and weight at each node of the integral over asin(rho).
    nodes: Vec<(f64, f64, f64)>,
}

impl Bivariate {
    pub fn new(rho: f64) -> Self {
        let (end, mut start, mut nodes) = (rho.abs().min(1.0 - 1e-12).asin(), 0.0, Vec::new());
        while start < end {
            // Panels shrink towards the pole at a right angle.
            let stop = end.min(start + 0.4 * (FRAC_PI_2 - start));
            let half = (stop - start) / 2.0;
            nodes.extend(QUADRATURE.iter().map(|&(x, weight)| {
                let (sine, cosine) = (start + half * (x + 1.0)).sin_cos();
                (sine * rho.signum(), 0.5 / (cosine * cosine), rho.signum() * weight * half / (2.0 * PI))
            }));
            start = stop;
        }
        Self { rho, nodes }
    }

    /// The distribution function less its value under independence; 0 at an infinite bound.
    pub fn excess(&self, h: f64, k: f64) -> f64 {
        if h.is_infinite() || k.is_infinite() {
            return 0.0;
        }
        let (squares, product) = (h * h + k * k, 2.0 * h * k);
        self.nodes
            .iter()
            .map(|&(sine, scale, weight)| weight * ((product * sine - squares) * scale).exp())
            .sum()
    }

    pub fn pdf(&self, h: f64, k: f64) -> f64 {
        if h.is_infinite() || k.is_infinite() {
            return 0.0;
        }
        let rest = 1.0 - self.rho * self.rho;
        (-(h * h - 2.0 * self.rho * h * k + k * k) / (2.0 * rest)).exp() / (2.0 * PI * rest.sqrt())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bivariate_normal_has_its_known_orthant_and_slope() {
        for rho in [-0.999, -0.6, 0.2, 0.95] {
            assert!((Bivariate::new(rho).excess(0.0, 0.0) - rho.asin() / (2.0 * PI)).abs() < 1e-13);
            let at = |rho| Bivariate::new(rho).excess(0.4, -0.7);
            assert!(
                ((at(rho + 1e-6) - at(rho - 1e-6)) / 2e-6 - Bivariate::new(rho).pdf(0.4, -0.7)).abs() < 1e-8
            );
        }
    }

    #[test]
    fn the_noncentral_chi_square_with_one_degree_is_a_squared_normal() {
        for (x, shift) in [(3.0_f64, 1.2_f64), (900.0, 29.0), (0.2, 3.0), (1e6, 1001.0), (1e10, 99_999.0)] {
            let exact = normal_cdf(x.sqrt() - shift) - normal_cdf(-x.sqrt() - shift);
            assert!((noncentral_chi_square_cdf(x, 1.0, shift * shift) - exact).abs() < 1e-8);
            assert!((noncentrality_for(x, 1.0, exact).sqrt() - shift).abs() < 1e-5);
        }
    }

    #[test]
    fn critical_values_match_the_tables() {
        assert!((critical_value(0.95, 10.0) - 2.228138852).abs() < 1e-8);
        assert!((critical_value(0.95, f64::INFINITY) - 1.959963985).abs() < 1e-8);
    }
}

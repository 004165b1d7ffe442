//! Sparse vectors, as gradients need them.

/// Pairs of index and value. An index may repeat, and its values then add up.
pub type Sparse = Vec<(usize, f64)>;

/// Sorts by key, adds up repeats and drops zeros.
pub fn compact<K: Ord + Copy>(mut entries: Vec<(K, f64)>) -> Vec<(K, f64)> {
    entries.sort_unstable_by_key(|entry| entry.0);
    entries.dedup_by(|next, kept| {
        let repeat = next.0 == kept.0;
        if repeat {
            kept.1 += next.1;
        }
        repeat
    });
    entries.retain(|entry| entry.1 != 0.0);
    entries
}

/// `out += scale * entries`.
pub fn extend_scaled<K: Copy>(out: &mut Vec<(K, f64)>, scale: f64, entries: &[(K, f64)]) {
    out.extend(entries.iter().map(|&(key, value)| (key, scale * value)));
}

#[inline]
pub fn dot(entries: &[(usize, f64)], dense: &[f64]) -> f64 {
    entries.iter().map(|&(index, value)| value * dense[index]).sum()
}

pub fn to_dense(entries: &[(usize, f64)], length: usize) -> Vec<f64> {
    let mut dense = vec![0.0; length];
    entries.iter().for_each(|&(index, value)| dense[index] += value);
    dense
}

/// `a' M b` for a matrix given entry by entry.
pub fn bilinear<K: Copy>(a: &[(K, f64)], b: &[(K, f64)], entry: impl Fn(K, K) -> f64) -> f64 {
    a.iter().map(|&(i, x)| x * b.iter().map(|&(j, y)| y * entry(i, j)).sum::<f64>()).sum()
}

/// Disjoint sets over `0..count`.
pub struct Components(Vec<usize>);

impl Components {
    pub fn new(count: usize) -> Self {
        Self((0..count).collect())
    }

    pub fn root(&mut self, mut item: usize) -> usize {
        while self.0[item] != item {
            self.0[item] = self.0[self.0[item]];
            item = self.0[item];
        }
        item
    }

    pub fn join(&mut self, a: usize, b: usize) {
        let (a, b) = (self.root(a), self.root(b));
        self.0[a.max(b)] = a.min(b);
    }

    /// The sets, ordered by their least member.
    pub fn sets(mut self) -> Vec<Vec<usize>> {
        let mut sets = vec![Vec::new(); self.0.len()];
        (0..self.0.len()).for_each(|item| sets[self.root(item)].push(item));
        sets.retain(|set| !set.is_empty());
        sets
    }
}

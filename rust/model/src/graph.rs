//! Directed graphs given as lists of each node's parents.

/// The strongly connected components, each after all those that hold its parents.
pub fn strong_components(parents: &[Vec<usize>]) -> Vec<Vec<usize>> {
    const UNSEEN: usize = usize::MAX;
    const DONE: usize = usize::MAX - 1;
    // Tarjan's algorithm with an explicit stack, since a chain can be deeper than the call stack.
    let (mut position, mut lowest) = (vec![UNSEEN; parents.len()], vec![0; parents.len()]);
    let (mut open, mut components) = (Vec::new(), Vec::new());
    for root in 0..parents.len() {
        let mut calls = if position[root] == UNSEEN { vec![(root, 0)] } else { continue };
        while let Some((node, next)) = calls.pop() {
            if next == 0 {
                (position[node], lowest[node]) = (open.len(), open.len());
                open.push(node);
            } else if position[parents[node][next - 1]] != DONE {
                lowest[node] = lowest[node].min(lowest[parents[node][next - 1]]);
            }
            if let Some(&parent) = parents[node].get(next) {
                calls.push((node, next + 1));
                calls.extend((position[parent] == UNSEEN).then_some((parent, 0)));
            } else if lowest[node] == position[node] {
                let mut component = open.split_off(position[node]);
                component.iter().for_each(|&member| position[member] = DONE);
                component.sort_unstable();
                components.push(component);
            }
        }
    }
    components
}

/// Marks every node reachable from `starts` along `edges`, the starts included.
pub fn reachable(edges: &[Vec<usize>], starts: impl IntoIterator<Item = usize>) -> Vec<bool> {
    let (mut reached, mut pending) = (vec![false; edges.len()], Vec::from_iter(starts));
    while let Some(node) = pending.pop() {
        if !std::mem::replace(&mut reached[node], true) {
            pending.extend(&edges[node]);
        }
    }
    reached
}

/// Each node's children.
pub fn reversed(parents: &[Vec<usize>]) -> Vec<Vec<usize>> {
    let mut children = vec![Vec::new(); parents.len()];
    for (node, parents) in parents.iter().enumerate() {
        parents.iter().for_each(|&parent| children[parent].push(node));
    }
    children
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loops_are_found_and_ordered_after_their_causes() {
        let parents = [vec![1], vec![2, 4], vec![3], vec![1], vec![]];
        assert_eq!(strong_components(&parents), [vec![4], vec![1, 2, 3], vec![0]]);
    }
}

//! The four estimators, by name and by kind.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Estimator {
    Ols,
    TwoStage,
    Sur,
    ThreeStage,
}

impl Estimator {
    const NAMES: [(&str, Self); 4] =
        [("ols", Self::Ols), ("2sls", Self::TwoStage), ("sur", Self::Sur), ("3sls", Self::ThreeStage)];

    pub fn named(name: &str) -> Option<Self> {
        Self::NAMES.iter().find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    pub fn name(self) -> &'static str {
        Self::NAMES[self as usize].0
    }

    pub fn is_instrumented(self) -> bool {
        matches!(self, Self::TwoStage | Self::ThreeStage)
    }

    pub fn is_joint(self) -> bool {
        matches!(self, Self::Sur | Self::ThreeStage)
    }
}

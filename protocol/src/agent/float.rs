//! Floating-point arithmetic, on values that the stack holds as the bits of a `double`.

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Float {
    Add,
    Subtract,
    Multiply,
    Divide,
    FromSigned,
    FromUnsigned,
    /// Rounds to the nearest `float`.
    Narrow,
    /// Drops the fraction.
    ToSigned,
}

impl Float {
    pub(super) fn numbered(number: u64) -> Option<Self> {
        use Float::*;
        let all = [Add, Subtract, Multiply, Divide, FromSigned, FromUnsigned, Narrow, ToSigned];
        all.get(number as usize).copied()
    }

    pub fn operands(self) -> usize {
        if matches!(self, Self::Add | Self::Subtract | Self::Multiply | Self::Divide) {
            2
        } else {
            1
        }
    }

    /// `None` where builds of gdb disagree: beyond an integer's range, and below the normal numbers,
    /// which one with MPFR rounds twice.
    pub fn apply(self, a: u64, b: u64) -> Option<u64> {
        let (x, y) = (f64::from_bits(a), f64::from_bits(b));
        let result = match self {
            Self::Add => x + y,
            Self::Subtract => x - y,
            Self::Multiply => x * y,
            Self::Divide => x / y,
            Self::FromSigned => a as i64 as f64,
            Self::FromUnsigned => a as f64,
            Self::Narrow if x != 0.0 && x.abs() < f32::MIN_POSITIVE.into() => return None,
            Self::Narrow => (x as f32).into(),
            Self::ToSigned => return (x.abs() < i64::MAX as f64).then_some(x as i64 as u64),
        };
        let is_product = matches!(self, Self::Multiply | Self::Divide) && x != 0.0 && y != 0.0;
        let underflows = result.is_subnormal() || (is_product && result == 0.0);
        (!underflows).then_some(result.to_bits())
    }
}

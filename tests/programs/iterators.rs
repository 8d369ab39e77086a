//! Calls that the optimizer inlines, through iterators, traits and closures.

use std::hint::black_box;

#[unsafe(no_mangle)]
#[inline(never)]
extern "C" fn innermost(price: u64) -> u64 {
    black_box(price)
}

trait Priced {
    fn price(&self) -> u64;
}

struct Item(u64);

impl Priced for Item {
    #[inline(always)]
    fn price(&self) -> u64 {
        innermost(self.0) + 1
    }
}

#[inline(never)]
fn total<T: Priced>(items: &[T]) -> u64 {
    items.iter().map(|item| item.price() * 2).filter(|price| price % 3 != 0).sum()
}

fn main() {
    let items: Vec<_> = (0..black_box(5)).map(Item).collect();
    println!("{}", total(&items));
}

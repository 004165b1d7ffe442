//! The system's allocator, with its slow cases on Linux mended.
//!
//! glibc's aligned allocation, which every faer matrix needs, would take a third of a small fit's time.
//! With small pages, first touching a large matrix costs more than most of the arithmetic on it.

use std::alloc::{GlobalAlloc, Layout, System};

/// glibc grows a block under the lock of the thread that first made it, so small ones are moved here.
const SMALL: usize = 4096;
const LARGE: usize = 4 << 20;
const HUGE_PAGE: usize = 2 << 20;

struct Tuned;

#[global_allocator]
static ALLOCATOR: Tuned = Tuned;

/// Asks for huge pages behind a large block, as NumPy does for its arrays.
fn advised(block: *mut u8, size: usize) -> *mut u8 {
    if size >= LARGE && !block.is_null() {
        let skipped = block.addr().next_multiple_of(HUGE_PAGE) - block.addr();
        // SAFETY: the range lies within the block, and the advice does not change its contents.
        unsafe { libc::madvise(block.add(skipped).cast(), size - skipped, libc::MADV_HUGEPAGE) };
    }
    block
}

/// For a block that is aligned here, the plain one to cut it from.
fn padded(layout: Layout) -> Option<Layout> {
    let plain = || Layout::from_size_align(layout.size() + layout.align(), 1).ok();
    (32..=128).contains(&layout.align()).then(plain).flatten()
}

/// Gets a block from `allocate`. If it is aligned here, the byte before it says by how much.
unsafe fn obtain(layout: Layout, allocate: impl Fn(Layout) -> *mut u8) -> *mut u8 {
    let plain = padded(layout);
    let block = advised(allocate(plain.unwrap_or(layout)), layout.size());
    if plain.is_none() || block.is_null() {
        return block;
    }
    let skipped = layout.align() - block.addr() % layout.align();
    // SAFETY: `skipped` is between 1 and the padding.
    unsafe {
        block.add(skipped - 1).write(skipped as u8);
        block.add(skipped)
    }
}

// SAFETY: the system gets back each block as it gave it, since the layout alone decides the padding.
unsafe impl GlobalAlloc for Tuned {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        unsafe { obtain(layout, |layout| System.alloc(layout)) }
    }

    unsafe fn alloc_zeroed(&self, layout: Layout) -> *mut u8 {
        unsafe { obtain(layout, |layout| System.alloc_zeroed(layout)) }
    }

    unsafe fn realloc(&self, block: *mut u8, layout: Layout, size: usize) -> *mut u8 {
        unsafe {
            let wanted = Layout::from_size_align_unchecked(size, layout.align());
            if size > SMALL && padded(layout).is_none() && padded(wanted).is_none() {
                return System.realloc(block, layout, size);
            }
            let moved = self.alloc(wanted);
            if !moved.is_null() {
                moved.copy_from_nonoverlapping(block, size.min(layout.size()));
                self.dealloc(block, layout);
            }
            moved
        }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        unsafe {
            match padded(layout) {
                Some(plain) => System.dealloc(block.sub(block.sub(1).read().into()), plain),
                None => System.dealloc(block, layout),
            }
        }
    }
}

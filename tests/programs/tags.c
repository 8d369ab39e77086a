/* Tags memory with MTE, then reads through a pointer that has tag 5. */
#include "test.h"
#include <sys/mman.h>

char *memory, *tagged;

void tags_set(void) {}

int main(void)
{
    check(prctl(PR_SET_TAGGED_ADDR_CTRL, PR_TAGGED_ADDR_ENABLE | PR_MTE_TCF_SYNC, 0, 0, 0) == 0);
    memory = mmap(NULL, getpagesize(), PROT_READ | PROT_WRITE | PROT_MTE,
                  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    tagged = (char *)((uintptr_t)memory | 5UL << 56);
    __asm__ volatile(".arch armv8.5-a+memtag \n stg %0, [%0]" : : "r"(tagged) : "memory");
    tagged[0] = 42;
    tags_set();
    return tagged[16];
}

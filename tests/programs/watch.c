/* Reads and writes a few variables, in a known order. */
#include "test.h"

volatile long word, many[8];
volatile union {
    unsigned char bytes[32];
    uint64_t words[4];
} block __attribute__((aligned(32)));

int main(void)
{
    word = 1;
    long copy = word; /* read */
    word = copy + 1;

    block.bytes[9] = 9;
    block.bytes[5] = 5;
    block.words[2] = 0x1122334455667788;
    for (int i = 0; i < 8; i++)
        many[i] = i + 1;
#ifdef __aarch64__
    /* One store of 16 bytes, for which the CPU may report any address among them. */
    __asm__ volatile("stp %0, %0, [%1]" : : "r"(-1L), "r"(&block.words[2]) : "memory");
#endif
    return 0;
}

/* Loads known bytes into the register that its argument names, traps, and prints what the register
   then holds. Byte N is loaded with N + 1. */
#include "test.h"

static unsigned char before[256], after[256];

#if defined __x86_64__ || defined __i386__
#define TRAP "\n int3 \n"
#elif defined __thumb__
#define TRAP "\n udf #1 \n"
#elif defined __arm__
#define TRAP "\n udf #16 \n"
#else
#define TRAP "\n brk #0 \n"
#endif

#define EXERCISE(name, size, load, store) \
    if (mode(name)) { \
        __asm__ volatile(load TRAP store : : "r"(before), "r"(after) : "memory", SCRATCH); \
        length = size; \
    }

int main(int argc, char **argv)
{
    size_t length = 0;
    for (int i = 0; i < 256; i++)
        before[i] = i + 1;

#ifdef __x86_64__
#define SCRATCH "r13"
    EXERCISE("r13", 8, "mov (%0), %%r13", "mov %%r13, (%1)")
    EXERCISE("st0", 8, "fildq (%0)", "fistpq (%1)")
    EXERCISE("xmm9", 16, "movdqu (%0), %%xmm9", "movdqu %%xmm9, (%1)")
    EXERCISE("ymm9", 32, "vmovdqu (%0), %%ymm9", "vmovdqu %%ymm9, (%1)")
    EXERCISE("zmm9", 64, "vmovdqu64 (%0), %%zmm9", "vmovdqu64 %%zmm9, (%1)")
    EXERCISE("zmm29", 64, "vmovdqu64 (%0), %%zmm29", "vmovdqu64 %%zmm29, (%1)")
    EXERCISE("k3", 8, "kmovq (%0), %%k3", "kmovq %%k3, (%1)")
#elif defined __i386__
#define SCRATCH "edi"
    EXERCISE("edi", 4, "mov (%0), %%edi", "mov %%edi, (%1)")
    EXERCISE("st0", 8, "fildq (%0)", "fistpq (%1)")
    EXERCISE("xmm5", 16, "movdqu (%0), %%xmm5", "movdqu %%xmm5, (%1)")
    EXERCISE("ymm5", 32, "vmovdqu (%0), %%ymm5", "vmovdqu %%ymm5, (%1)")
    EXERCISE("zmm5", 64, "vmovdqu64 (%0), %%zmm5", "vmovdqu64 %%zmm5, (%1)")
    EXERCISE("k3", 8, "kmovq (%0), %%k3", "kmovq %%k3, (%1)")
#elif defined __arm__
#define SCRATCH "r9"
#define NEON ".fpu neon \n"
    EXERCISE("r9", 4, "ldr r9, [%0]", "str r9, [%1]")
    EXERCISE("d29", 8, NEON "vldr d29, [%0]", "vstr d29, [%1]")
#else
#define SCRATCH "x13"
#define SVE ".arch_extension sve \n"
    int vector = argc > 2 ? prctl(PR_SVE_SET_VL, atoi(argv[2])) : prctl(PR_SVE_GET_VL);
    vector &= PR_SVE_VL_LEN_MASK;
    EXERCISE("x13", 8, "ldr x13, [%0]", "str x13, [%1]")
    EXERCISE("v29", 16, "ldr q29, [%0]", "str q29, [%1]")
    EXERCISE("z29", vector, SVE "ldr z29, [%0]", "str z29, [%1]")
    EXERCISE("p3", vector / 8, SVE "ldr p3, [%0]", "str p3, [%1]")
#endif

    printf("holds ");
    for (size_t i = 0; i < length; i++)
        printf("%02x", after[i]);
    say(".");
}

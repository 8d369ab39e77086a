/* Stores made in states that a debugger could upset. Each checks its state afterwards. */
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <stddef.h>
#include <sys/auxv.h>
#include <sys/rseq.h>

/* Adds one in a restartable sequence, which is atomic only among threads on one processor. */
static __attribute__((noinline, unused)) void add_in_sequence(volatile long *counter, long dawdle)
{
    struct rseq *area = (void *)((char *)__builtin_thread_pointer() + __rseq_offset);
    check(__rseq_size > 0);
    asm volatile(".pushsection .data.rel.ro, \"aw\"\n.balign 32\n"
                 "9: .long 0, 0\n.quad 1f, 2f - 1f, 3f\n.popsection\n"
#ifdef __x86_64__
                 "0: lea 9b(%%rip), %%rax\nmov %%rax, (%0)\n"
                 "1: mov (%1), %%rax\nmov %2, %%rcx\n5: dec %%rcx\njnz 5b\n"
                 ".globl in_sequence\nin_sequence: inc %%rax\nmov %%rax, (%1)\n"
                 "2: jmp 4f\n.long %c3\n3: jmp 0b\n4:"
                 : : "r"(&area->rseq_cs), "r"(counter), "r"(dawdle), "i"(RSEQ_SIG)
                 : "rax", "rcx", "cc", "memory");
#else
                 "0: adrp x9, 9b\nadd x9, x9, :lo12:9b\nstr x9, [%0]\n"
                 "1: ldr x9, [%1]\nmov x10, %2\n5: subs x10, x10, 1\nb.ne 5b\n"
                 ".globl in_sequence\nin_sequence: add x9, x9, 1\nstr x9, [%1]\n"
                 "2: b 4f\n.inst %c3\n3: b 0b\n4:"
                 : : "r"(&area->rseq_cs), "r"(counter), "r"(dawdle), "i"(RSEQ_SIG_CODE)
                 : "x9", "x10", "cc", "memory");
#endif
}

/* Stores with the flags and a vector register in use. On x86-64 it also pushes and pops the flags,
   as Go's preemption does, with the stack pointer at `stack`. */
static __attribute__((noinline, unused)) void store_with_flags(volatile long *to, void *stack)
{
    long flags, vector;
#ifdef __x86_64__
    asm volatile("movq %3, %%xmm9\nxchg %2, %%rsp\nstc\n.globl with_flags\nwith_flags:\n"
                 "pushfq\nmov %3, (%3)\npopfq\nmov %3, (%3)\npushfq\npop %0\nxchg %2, %%rsp\n"
                 "movq %%xmm9, %1"
                 : "=&r"(flags), "=&r"(vector), "+r"(stack) : "r"(to) : "xmm9", "cc", "memory");
    check((flags & 0x101) == 1);
#else
    asm volatile("fmov d19, %2\ncmp %2, %2\n.globl with_flags\nwith_flags:\n"
                 "str %2, [%2]\nmrs %0, nzcv\nfmov %1, d19"
                 : "=&r"(flags), "=&r"(vector) : "r"(to) : "v19", "cc", "memory");
    check(flags == 0x60000000);
#endif
    check(vector == (long)to);
}

/* Fills 256 bytes with 7s: under a predicate with SVE, and with one string instruction on x86-64. */
static __attribute__((noinline, unused)) void store_wide(volatile char *to)
{
#ifdef __x86_64__
    void *at = (void *)to;
    long count = 256;
    asm volatile("rep stosb" : "+D"(at), "+c"(count) : "a"(7) : "memory");
#else
    if (getauxval(AT_HWCAP) & HWCAP_SVE)
        asm volatile(".arch_extension sve\nmov z5.b, 7\nmov x9, 0\n1: whilelt p3.b, x9, %1\n"
                     "st1b z5.b, p3, [%0, x9]\nincb x9\ncmp x9, %1\nb.lt 1b"
                     : : "r"(to), "r"(256L) : "x9", "v5", "cc", "memory");
    else
        memset((void *)to, 7, 256);
#endif
    for (int i = 0; i < 256; i++)
        check(to[i] == 7);
}

/* Adds one with an exclusive pair, where the CPU has such. */
static __attribute__((noinline, unused)) void add_exclusively(volatile long *counter)
{
#ifdef __x86_64__
    __atomic_fetch_add(counter, 1, __ATOMIC_SEQ_CST);
#else
    asm volatile("1: ldaxr x9, [%0]\nadd x9, x9, 1\nstlxr w10, x9, [%0]\ncbnz w10, 1b"
                 : : "r"(counter) : "x9", "x10", "memory");
#endif
}

/* Gives the calling thread alone a filter that answers one system call with `action`. */
static __attribute__((unused)) void confine(int call, unsigned action)
{
    struct sock_filter rules[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, action),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    check(prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0) == 0);
    check(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, rules}) == 0);
}

static __attribute__((unused)) void keep_to_one_processor(void)
{
    cpu_set_t one;
    CPU_ZERO(&one);
    CPU_SET(sched_getcpu(), &one);
    check(sched_setaffinity(0, sizeof one, &one) == 0);
}

/* The line of /proc/self/maps that holds an address, up to its permissions. */
static __attribute__((unused)) char *mapping_at(volatile void *address, char line[512])
{
    unsigned long start, end;
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, 512, maps) && sscanf(line, "%lx-%lx", &start, &end) == 2)
        if (start <= (unsigned long)address && (unsigned long)address < end)
            break;
    fclose(maps);
    strchr(line, ' ')[5] = 0;
    return line;
}

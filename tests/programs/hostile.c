/* The surroundings that compiled conditions find hard. */
#include "test.h"
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <sched.h>
#include <sys/mman.h>
#include <sys/rseq.h>

#define TURNS 300

long total, good = 1;

void done(void) {}

long peek(long *pointer, long turn)
{
    return total += turn;
}

static void on_fault(int number) { _exit(98); }

static void read_badly(const char *action, const char *pointer)
{
    long *page = mmap(NULL, 4096, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    int ignores = strcmp(action, "ignore") == 0;
    void (*handler)(int) = ignores ? SIG_IGN : strcmp(action, "handle") == 0 ? on_fault : SIG_DFL;
    signal(SIGSEGV, handler);
    for (long turn = 0; turn < TURNS; turn++)
        peek(page, turn);
    sigset_t mask;
    sigfillset(&mask);
    sigdelset(&mask, SIGTRAP);
    if (!ignores)
        sigprocmask(SIG_BLOCK, &mask, NULL);
    munmap(page, 4096);
    peek(strcmp(pointer, "null") == 0 ? NULL : page, -1);
    sigprocmask(SIG_BLOCK, NULL, &mask);
    check(sigismember(&mask, SIGSEGV) == !ignores);
    check(signal(SIGSEGV, SIG_DFL) == handler);
}

/* Kills the program for any call that the stub might like it to make. */
static void confine(void)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mmap, 3, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_munmap, 2, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_rt_sigaction, 1, 0),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
    };
    signal(SIGSEGV, on_fault);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    check(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){6, filter}) == 0);
}

/* Adds one to `total`, which is right only if the kernel restarts it after a preemption. */
void add_in_sequence(void)
{
    struct rseq *area = (void *)((char *)__builtin_thread_pointer() + __rseq_offset);
    __asm__ volatile(".pushsection .data\n.balign 32\n8: .quad 0, 1f, 2f - 1f, 3f\n.popsection\n"
#ifdef __x86_64__
                     "0: leaq 8b(%%rip), %%rdx\narming: movq %%rdx, (%0)\n"
                     "1: movq (%1), %%rdx\ninside: addq $1, %%rdx\nmovq %%rdx, (%1)\n"
                     "2: jmp 4f\n.long %c2\n3: jmp 0b\n4:" ::"r"(&area->rseq_cs), "r"(&total), "i"(RSEQ_SIG) : "rdx",
#else
                     "0: adrp x9, 8b\nadd x9, x9, :lo12:8b\narming: str x9, [%0]\n"
                     "1: ldr x9, [%1]\ninside: add x9, x9, 1\nstr x9, [%1]\n"
                     "2: b 4f\n.inst %2\n3: b 0b\n4:" ::"r"(&area->rseq_cs), "r"(&total), "i"(RSEQ_SIG_CODE) : "x9",
#endif
                     "cc", "memory");
}

static void *add_many(void *unused)
{
    for (long turn = 0; turn < TURNS / 3; turn++)
        add_in_sequence();
    return unused;
}

int main(int argc, char **argv)
{
    say("started");
    if (mode("read"))
        read_badly(argv[2], argv[3]);
    if (mode("confined")) {
        confine();
        for (long turn = 0; turn < 10 * TURNS; turn++)
            peek(&good, turn);
    }
    if (mode("sequence")) {
        cpu_set_t one;
        CPU_ZERO(&one);
        CPU_SET(sched_getcpu(), &one);
        check(__rseq_size > 0 && sched_setaffinity(0, sizeof one, &one) == 0);
        pthread_t other;
        pthread_create(&other, NULL, add_many, NULL);
        add_many(NULL);
        pthread_join(other, NULL);
        check(total == TURNS / 3 * 2);
    }
    done();
}

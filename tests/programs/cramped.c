/* x86-64 instructions with no room for a jump, run by two threads under a rain of signals. Each
   function returns its argument plus one. It is built for a low, fixed address, so that a jump
   whose highest byte is 0x80 or more leads nowhere. */
#include "test.h"
#include <sys/time.h>

__asm__(".text\n"
        /* The jump has to overwrite the next instructions, with a prefix before the last trap. */
        "covered: push %rbx\nmov %rdi, %rax\nmov %eax, %ebx\nlea 1(%rbx), %rax\npop %rbx\nret\n.fill 160, 1, 0x90\n"
        "hopping: mov %edi, %eax\nmov %eax, %edx\nmov %edx, %eax\ninc %eax\nret\n.byte 0x0f, 0x1f, 0x84, 0, 0, 0, 0, 0\n.fill 160, 1, 0x90\n"
        /* Half of the calls come in by the side, straight to an overwritten instruction. */
        "forked: mov %edi, %eax\ntest $1, %al\nlea side(%rip), %rdx\njz joined\njmp *%rdx\n"
        "joined: nop\nmov %rax, %rcx\nside: mov %edi, %eax\ninc %eax\nret\n.fill 160, 1, 0x90\n");
long covered(long), hopping(long), forked(long);

volatile int never, stop;

void lap(void) {}
static void on_alarm(int number) {}

static void *call_all(void *laps)
{
    for (long turn = 0; !stop; turn++) {
        long small = turn & 0xffff;
        check(covered(small) == small + 1 && hopping(small) == small + 1 && forked(small) == small + 1);
        if (turn == 1000 && laps)
            ready();
        if (turn % 1000 == 999 && laps)
            lap();
    }
    return NULL;
}

int main(void)
{
    pthread_t other;
    signal(SIGALRM, on_alarm);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 2000}, {0, 2000}}, NULL);
    pthread_create(&other, NULL, call_all, NULL);
    call_all(&other);
    pthread_join(other, NULL);
    say("all right");
}

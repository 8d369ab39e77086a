/* Ordinary things that a program does, and that can get in a debugger's way. */
#include "test.h"
#include <sys/mman.h>
#include <sys/time.h>

volatile int ticks, laps = 20, sum, shared;
int (*generated)(void);

void prepared(void) {}

static void *idle(void *unused)
{
    for (;;)
        pause();
}

/* The C library signals the other thread for each of these. */
static void change_user_and_cancel(void)
{
    pthread_t thread;
    pthread_create(&thread, NULL, idle, NULL);
    check(setuid(getuid()) == 0);
    check(pthread_cancel(thread) == 0 && pthread_join(thread, NULL) == 0);
}

static void tick(int number)
{
    ticks++;
}

static void loop_under_a_timer(int period)
{
    signal(SIGALRM, tick);
    setitimer(ITIMER_REAL, &(struct itimerval){{0, period}, {0, period}}, NULL);
    while (ticks < 10)
        ;
    for (int i = 0; i < laps; i++) sum++; /* under the timer */
    ticks = 0; /* past the loop */
}

/* Runs code from a view that not even a debugger can write, as a JIT compiler does. */
static void run_shared_code(void)
{
#if defined __x86_64__ || defined __i386__
    static const unsigned char seven[] = {0xb8, 7, 0, 0, 0, 0xc3};
#elif defined __arm__
    static const uint32_t seven[] = {0xe3a00007, 0xe12fff1e};
#else
    static const uint32_t seven[] = {0x528000e0, 0xd65f03c0};
#endif
    int file = memfd_create("code", 0);
    check(write(file, seven, sizeof seven) == sizeof seven);
    generated = mmap(NULL, 4096, PROT_READ | PROT_EXEC, MAP_SHARED, file, 0);
    prepared();
    check(generated() == 7 && generated() == 7);
}

int main(int argc, char **argv)
{
    if (mode("cancel"))
        change_user_and_cancel();
    if (mode("timer"))
        loop_under_a_timer(atoi(argv[2]));
    if (mode("jit"))
        run_shared_code();
    if (mode("atomic"))
        __atomic_fetch_add(&shared, 5, __ATOMIC_SEQ_CST); /* the atomic sequence */
    if (mode("exec"))
        check(execv(argv[2], argv + 2) == 0);
    if (mode("queue"))
        sigqueue(getpid(), SIGURG, (union sigval){.sival_int = 77});
    return 0;
}

/* A live service that checks, when it is sent SIGUSR1, that it has noticed nothing.
   SIGUSR2 makes it close its pipe and say whether that closed it. */
#include "test.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/resource.h>

#define KEEP __attribute__((noipa))
#define SIZE (1 << 20)

/* Written in this order, so that at any one instant none is ahead of the one before. */
volatile long *plain, *shared, *unforked, *wiped;
char *secret, *sparse;
__thread long own = -1;
static volatile int noticed, started;
static int ends[2];

KEEP void idle_here(long number) { for (;;) sleep(1000); }

KEEP void *idle(void *number)
{
    own = (long)number;
    prctl(PR_SET_NAME, "idler");
    __sync_fetch_and_add(&started, 1);
    idle_here(own);
    return NULL;
}

KEEP void *poller(void *unused)
{
    struct epoll_event event;
    int set = epoll_create(1);
    prctl(PR_SET_NAME, "poll\"er\033");
    __sync_fetch_and_add(&started, 1);
    for (;;)
        noticed |= epoll_wait(set, &event, 1, -1) < 0;
}

KEEP void *beat(void *unused)
{
    __sync_fetch_and_add(&started, 1);
    for (;; usleep(500))
        ++*plain, ++*shared, ++*unforked, ++*wiped;
}

KEEP void descend(int depth)
{
    volatile char room[1024];
    room[0] = depth;
    if (depth)
        descend(depth - 1);
    else
        idle(0);
    room[1] = room[0];
}

KEEP void *deep(void *unused) { return descend(600), unused; }
KEEP void on_other_stack(int signal) { idle(0); }

KEEP void *signalled(void *unused)
{
    check(sigaltstack(&(stack_t){.ss_sp = malloc(SIZE), .ss_size = SIZE}, NULL) == 0);
    sigaction(SIGALRM, &(struct sigaction){.sa_handler = on_other_stack, .sa_flags = SA_ONSTACK}, NULL);
    raise(SIGALRM);
    return unused;
}

/* Nothing can stop a thread that waits for the child of its vfork. */
KEEP void *stuck(void *unused)
{
    if (vfork() == 0) {
        prctl(PR_SET_PDEATHSIG, SIGKILL);
        __sync_fetch_and_add(&started, 1);
        for (;;)
            pause();
    }
    return unused;
}

static void notice(int signal) { noticed = 1; }
static void notice_fork(void) { noticed = 1; }

static void *map(size_t size, int flags, int advice)
{
    void *memory = mmap(NULL, size, PROT_READ | PROT_WRITE, flags | MAP_ANONYMOUS, -1, 0);
    check(memory != MAP_FAILED && madvise(memory, size, advice) == 0);
    return memory;
}

static void forbid_clone(void)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_clone, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    check(syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_TSYNC, &(struct sock_fprog){4, filter}) == 0);
}

int main(int argc, char **argv)
{
    /* Root has no limit on processes. */
    if (mode("limited") && getuid() == 0)
        check(setuid(4242) == 0);
    plain = map(SIZE, MAP_PRIVATE, MADV_NORMAL);
    shared = map(SIZE, MAP_SHARED, MADV_NORMAL);
    /* Larger than the limit on what is copied, and hardly used. */
    unforked = map(128 * SIZE, MAP_PRIVATE, MADV_DONTFORK) + 100 * SIZE;
    wiped = map(SIZE, MAP_PRIVATE, MADV_WIPEONFORK);
    secret = map(SIZE, MAP_PRIVATE, MADV_DONTDUMP);
    sparse = map(64 * SIZE, MAP_PRIVATE, MADV_NOHUGEPAGE);
    strcpy(secret, "hidden");
    strcpy(sparse + 40 * SIZE, "far in");
    check(pipe(ends) == 0);

    sigset_t asked;
    sigemptyset(&asked), sigaddset(&asked, SIGUSR1), sigaddset(&asked, SIGUSR2);
    sigprocmask(SIG_BLOCK, &asked, NULL);
    signal(SIGCHLD, notice);
    pthread_atfork(notice_fork, NULL, NULL);
    void *(*starts[])(void *) = {idle, idle, idle, poller, beat,
        mode("deep") ? deep : mode("altstack") ? signalled : mode("stuck") ? stuck : NULL};
    int count = 0;
    for (; count < 6 && starts[count]; count++)
        check(pthread_create(&(pthread_t){0}, NULL, starts[count], (void *)(100L + count)) == 0);
    while (started < count || !*wiped)
        sched_yield();
    if (mode("seccomp"))
        forbid_clone();
    if (mode("subreaper"))
        check(prctl(PR_SET_CHILD_SUBREAPER, 1) == 0);
    if (mode("limited"))
        check(setrlimit(RLIMIT_NPROC, &(struct rlimit){1, 1}) == 0);
    for (ready();;) {
        int signal = sigwaitinfo(&asked, NULL);
        if (signal == SIGUSR2) {
            close(ends[1]);
            say("pipe %s", poll(&(struct pollfd){ends[0], POLLIN}, 1, 0) ? "closed" : "held open");
            continue;
        }
        for (long before = *wiped; *wiped == before;)
            sched_yield();
        int has_child = waitpid(-1, NULL, WNOHANG) != -1;
        int has_hidden_child = waitpid(-1, NULL, WNOHANG | __WALL) != -1;
        say("noticed %s", signal < 0 || noticed ? "something" : has_child ? "a child" : has_hidden_child ? "a hidden child" : "nothing");
    }
}

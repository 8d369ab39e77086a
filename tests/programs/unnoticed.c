/* unnoticed ROUNDS: goes through all that a debugger could change, and prints what it finds.
   What it prints is the same on every run. */
#include "test.h"
#include "delicate.h"
#include <dirent.h>
#include <errno.h>
#include <fcntl.h>
#include <semaphore.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/time.h>

#define REGION (1 << 18)

/* All on one page, in the middle of a mapping. */
struct page {
    long watched[64];
    volatile long plain, exclusive, sequenced, handled, sheltered;
    char buffer[256];
    long stack[64];
    pthread_mutex_t lock;
} *busy;
struct { long watched[64]; } *idle;
static volatile int finished, children, queued;
static int wake[2];
static sem_t turn, done;
static unsigned long digest;
volatile long never = -1;

void checkpoint(int round) {}

void hot(long value)
{
    __atomic_fetch_add(&digest, value * 31 + 1, __ATOMIC_RELAXED);
}

static void on_signal(int number, siginfo_t *info, void *context)
{
    check(number == SIGCHLD || number == SIGALRM || number == SIGRTMIN + 1);
    children += number == SIGCHLD;
    queued += number == SIGRTMIN + 1 ? info->si_value.sival_int : 0;
    busy->handled += number == SIGRTMIN + 1;
}

static void block_all(sigset_t *old)
{
    sigset_t all;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, old);
}

/* No signal ever reaches it, so its wait must never fail. */
static void *sleeper(void *unused)
{
    struct epoll_event event = {.events = EPOLLIN};
    int poller = epoll_create1(0);
    check(epoll_ctl(poller, EPOLL_CTL_ADD, wake[0], &event) == 0);
    sem_post(&done);
    check(epoll_wait(poller, &event, 1, -1) == 1 && finished);
    return NULL;
}

/* It blocks every signal, and has a filter of its own that would kill for a change of mapping. */
static void *partner(void *unused)
{
    sigset_t now;
    confine(SYS_munmap, SECCOMP_RET_KILL_PROCESS);
    for (sem_post(&done); sem_wait(&turn) == 0 && !finished; sem_post(&done)) {
        for (int i = 0; i < 3; i++)
            add_in_sequence(&busy->sequenced, 2000);
        add_exclusively(&busy->exclusive);
        pthread_mutex_lock(&busy->lock);
        busy->sheltered++;
        pthread_mutex_unlock(&busy->lock);
        block_all(&now);
        check(sigismember(&now, SIGSEGV) && sigismember(&now, SIGTRAP));
    }
    for (sem_post(&done);;)
        pause();
}

static void registers_and_sequences(void)
{
    sem_post(&turn);
    pthread_mutex_lock(&busy->lock);
    store_with_flags(&busy->plain, busy->stack + 32);
    memset(busy->buffer, 0, 8);
    store_wide(busy->buffer);
    pthread_mutex_unlock(&busy->lock);
    for (int i = 0; i < 3; i++)
        add_in_sequence(&busy->sequenced, 2000);
    add_exclusively(&busy->exclusive);
    while (sem_wait(&done) != 0)
        ;
}

static void signals(int round)
{
    sigset_t old, pending;
    block_all(&old);
    sigqueue(getpid(), SIGRTMIN + 1, (union sigval){.sival_int = round + 1});
    busy->plain++;
    check(sigpending(&pending) == 0 && sigismember(&pending, SIGRTMIN + 1));
    check(sigsuspend(&old) == -1 && errno == EINTR);
    pthread_sigmask(SIG_SETMASK, &old, &pending);
    check(sigismember(&pending, SIGSEGV) && sigismember(&pending, SIGTRAP));
}

static void system_calls(char *region)
{
    int ends[2], zero = open("/dev/zero", O_RDONLY), status;
    /* It starts on the busy page, and the kernel looks for signals after each page. */
    long length = region + REGION - (char *)(busy + 1);
    check(read(zero, busy + 1, length) == length && close(zero) == 0);
    check(pipe(ends) == 0 && write(ends[1], "abc", 3) == 3 && read(ends[0], busy->buffer, 9) == 3);
    /* The timer repeats, since its first signal may come before the call. */
    setitimer(ITIMER_REAL, &(struct itimerval){{0, 200000}, {0, 2000}}, NULL);
    check(read(ends[0], busy->buffer, 1) == -1 && errno == EINTR);
    setitimer(ITIMER_REAL, &(struct itimerval){0}, NULL);
    hot(zero + ends[0] + ends[1]);
    check(close(ends[0]) == 0 && close(ends[1]) == 0);
    if (fork() == 0)
        _exit(++busy->exclusive & 1);
    while (wait(&status) < 0)
        check(errno == EINTR);
    check(status == 256 && waitpid(-1, NULL, __WALL | WNOHANG) == -1 && errno == ECHILD);
}

static void print_state(char *region)
{
    char line[512];
    struct sigaction action;
    int descriptors = 0;
    DIR *table = opendir("/proc/self/fd");
    while (readdir(table))
        descriptors++;
    say("state: %d descriptors", descriptors);
    FILE *file = fopen("/proc/self/status", "r");
    while (fgets(line, sizeof line, file))
        if (strstr("SigBlk SigIgn SigCgt SigPnd ShdPnd Seccomp", strtok(line, ":")))
            printf("state: %s%s", line, strtok(NULL, ":"));
    for (file = fopen("/proc/self/maps", "r"); fgets(line, sizeof line, file);)
        if (strchr(line, '/') || strchr(line, ' ')[3] == 'x')
            say("state: mapping %.4s", strchr(line, ' ') + 1);
    check(sigaction(SIGSEGV, NULL, &action) == 0 && action.sa_sigaction == on_signal);
    check(mremap(region, REGION, 2 * REGION, MREMAP_MAYMOVE) != MAP_FAILED);
}

int main(int argc, char **argv)
{
    char before[512], now[512];
    char *room = mmap(NULL, 3 * REGION, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), *region = room + REGION;
    check(mprotect(region, REGION, PROT_READ | PROT_WRITE) == 0);
    idle = (void *)(region + REGION / 4), busy = (void *)(region + REGION / 2);
    pthread_mutexattr_t inheriting;
    pthread_mutexattr_init(&inheriting);
    pthread_mutexattr_setprotocol(&inheriting, PTHREAD_PRIO_INHERIT);
    pthread_mutex_init(&busy->lock, &inheriting);
    struct sigaction action = {.sa_sigaction = on_signal, .sa_flags = SA_SIGINFO};
    for (int *number = (int[]){SIGSEGV, SIGTRAP, SIGCHLD, SIGALRM, SIGRTMIN + 1, 0}; *number; number++)
        sigaction(*number, &action, NULL);

    pthread_t threads[2];
    sigset_t old;
    keep_to_one_processor();
    check(pipe(wake) == 0);
    block_all(&old);
    for (int i = 0; i < 2; i++) {
        pthread_create(&threads[i], NULL, i ? partner : sleeper, NULL);
        sem_wait(&done);
    }
    pthread_sigmask(SIG_SETMASK, &old, NULL);
    mapping_at(busy, before);

    for (int round = 0; round < atoi(argv[1]); round++) {
        checkpoint(round);
        for (volatile int i = 0; i < 200; i++) digest += i; /* one line's loop */
        for (int i = 0; i < 8; i++)
            hot(i);
        registers_and_sequences();
        signals(round);
        system_calls(region);
        check(strcmp(mapping_at(busy, now), before) == 0);
        say("state: round %d: %lx %ld %ld %ld %ld %d %d", round, digest, busy->exclusive, busy->sequenced,
            busy->handled, busy->sheltered, children, queued);
    }
    checkpoint(-1);
    finished = 1;
    check(write(wake[1], "", 1) == 1 && sem_post(&turn) == 0 && sem_wait(&done) == 0);
    pthread_join(threads[0], NULL);
    print_state(region);
    say("finished");
}

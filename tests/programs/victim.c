/* Checks itself without pause while threads, processes and signals come and go.
   SIGUSR1 asks for a verdict: "intact" once every activity has made progress. */
#include "test.h"
#include <semaphore.h>
#include <stdatomic.h>

enum { WORKERS = 2, BURST = 3 };
enum { CHURN = WORKERS, FORKS, SIGNALS, ACTIVITIES };

static atomic_long progress[ACTIVITIES];
static pthread_t workers[WORKERS];
static atomic_long received[WORKERS];
static sem_t delivered;

volatile long never, cell;
/* Pages of its own: half is watched, and half only shares a page with that. */
volatile long table[1 << 13] __attribute__((aligned(1 << 16)));

extern const unsigned char __executable_start[], etext[];

__attribute__((noinline)) long hot(long value)
{
    return value * 3 + never;
}

__attribute__((noinline)) long rare(long value)
{
    cell = value;
    table[value % 512] = value;
    return value + 1;
}

static void *work(void *index)
{
    for (long lap = 0;; lap++) {
        long sum = 0;
        for (long i = 0; i < 100; i++)
            sum += hot(i);
        check(sum == 14850 && rare(lap) == lap + 1);
        progress[(long)index]++;
        usleep(200);
    }
}

static void *live_briefly(void *value)
{
    return (void *)hot((long)value);
}

static void *churn(void *unused)
{
    for (long lap = 0;; lap++, progress[CHURN]++) {
        pthread_t thread;
        void *result;
        check(pthread_create(&thread, NULL, live_briefly, (void *)lap) == 0);
        check(pthread_join(thread, &result) == 0 && (long)result == lap * 3);
        usleep(500);
    }
}

static void *breed(void *unused)
{
    int ends[2];
    check(pipe(ends) == 0);
    for (long lap = 0;; lap++, progress[FORKS]++) {
        int status;
        pid_t child = lap % 2 ? fork() : vfork();
        if (child == 0)
            _exit(hot(rare(6)));
        check(child > 0 && waitpid(child, &status, 0) == child && status == 21 << 8);
        /* The kernel writes to a watched page. */
        check(write(ends[1], &lap, sizeof lap) == sizeof lap);
        check(read(ends[0], (void *)&table[511], sizeof lap) == sizeof lap);
        usleep(2000);
    }
}

/* Real-time signals queue in order, so a lost or repeated one breaks the sequence. */
static void count_signal(int number, siginfo_t *info, void *context)
{
    int worker = pthread_equal(pthread_self(), workers[1]) != 0;
    check(info->si_code == SI_QUEUE && info->si_value.sival_int == received[worker]++);
    check(hot(1) == 3);
    sem_post(&delivered);
}

static void *send_signals(void *unused)
{
    for (int sent = 0;; sent += BURST, progress[SIGNALS]++) {
        for (int i = 0; i < BURST * WORKERS; i++) {
            union sigval value = {.sival_int = sent + i / WORKERS};
            check(pthread_sigqueue(workers[i % WORKERS], SIGRTMIN + 1, value) == 0);
        }
        for (int i = 0; i < BURST * WORKERS; i++)
            while (sem_wait(&delivered) != 0) {}
        usleep(1000);
    }
}

static unsigned long code_sum(void)
{
    unsigned long sum = 0;
    for (const volatile unsigned char *byte = __executable_start; byte < etext; byte++)
        sum = sum * 31 + *byte;
    return sum;
}

/* Mappings of code with no file behind them, or a table that cannot be written. */
static int odd_mappings(void)
{
    char line[512], access[5];
    unsigned long start, end, inode;
    int odd = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps)) {
        check(sscanf(line, "%lx-%lx %4s %*s %*s %lu", &start, &end, access, &inode) == 4);
        odd += access[2] == 'x' && inode == 0 && !strchr(line, '[');
        odd += start <= (unsigned long)table && (unsigned long)table < end && access[1] != 'w';
    }
    fclose(maps);
    return odd;
}

int main(void)
{
    sigset_t request;
    sigemptyset(&request);
    sigaddset(&request, SIGUSR1);
    sigprocmask(SIG_BLOCK, &request, NULL);
    struct sigaction action = {.sa_sigaction = count_signal, .sa_flags = SA_SIGINFO | SA_RESTART};
    sigaction(SIGRTMIN + 1, &action, NULL);
    sem_init(&delivered, 0, 0);
    unsigned long code = code_sum();

    pthread_t thread;
    for (long i = 0; i < WORKERS; i++)
        pthread_create(&workers[i], NULL, work, (void *)i);
    pthread_create(&thread, NULL, churn, NULL);
    pthread_create(&thread, NULL, breed, NULL);
    pthread_create(&thread, NULL, send_signals, NULL);
    say("hot %p rare %p never %p cell %p table %p", hot, rare, &never, &cell, table);
    ready();

    for (int number; sigwait(&request, &number) == 0;) {
        for (int i = 0; i < ACTIVITIES; i++)
            for (long then = progress[i]; progress[i] < then + 3;)
                usleep(500);
        check(code_sum() == code);
        say("intact with %d odd mappings", odd_mappings());
    }
}

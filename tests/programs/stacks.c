/* Stacks to unwind. By default, a thread waits in read() while main is in a signal handler. */
#include "test.h"

#define KEEP __attribute__((noipa))

static int ends[2];
static void (*volatile nowhere)(void);
static volatile int reader_id;
volatile int work;

KEEP void innermost(void) { work++; }
KEEP void handler(int number) { innermost(); work++; }
KEEP void middle(void) { raise(SIGUSR1); work++; }
KEEP void outer(void) { middle(); work++; }
KEEP void calls_nothing(void) { nowhere(); work++; }

KEEP void recurse(int depth)
{
    depth ? recurse(depth - 1) : innermost();
    work++;
}

KEEP void *reader(void *unused)
{
    char byte;
    prctl(PR_SET_NAME, "reader\n\033[2J");
    reader_id = syscall(SYS_gettid);
    check(read(ends[0], &byte, 1) == 1);
    return NULL;
}

static void await_reader(void)
{
    for (int call = -1; call != SYS_read;) {
        char path[64];
        snprintf(path, sizeof path, "/proc/self/task/%d/syscall", reader_id);
        FILE *file = fopen(path, "r");
        if (file) {
            if (fscanf(file, "%d", &call) != 1)
                sched_yield();
            fclose(file);
        }
    }
}

int main(int argc, char **argv)
{
    pthread_t thread;
    if (mode("null"))
        calls_nothing();
    if (mode("deep"))
        recurse(3000);
    check(pipe(ends) == 0 && pthread_create(&thread, NULL, reader, NULL) == 0);
    await_reader();
    signal(SIGUSR1, handler);
    outer();
}

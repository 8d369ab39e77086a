/* Hot code for compiled conditions, and loops on one line for range steps. */
#include "test.h"
#ifndef SYS_mmap
#define SYS_mmap SYS_mmap2
#endif
#include <dlfcn.h>
#include <linux/filter.h>
#include <linux/seccomp.h>

long total, *pointer = &total;
volatile int stop;
volatile long laps_of_other;

long hot(long i)
{
    return i * 3 + 1;
}

void done(void) {}

void run(long count)
{
    for (long i = 0; i < count; i++)
        total += hot(i);
}

long long sum_below(long count)
{
    long long sum = 0;
    for (long i = 0; i < count; i++) sum += i; /* the loop */
    return sum; /* after the loop */
}

static void *share_the_loop(void *unused)
{
    for (; !stop; laps_of_other++)
        check(sum_below(10) == 45);
    return NULL;
}

static int anonymous_code(void)
{
    char line[512];
    int count = 0;
    FILE *maps = fopen("/proc/self/maps", "r");
    while (fgets(line, sizeof line, maps))
        count += strstr(line, " r-xp ") && !strpbrk(line, "/[");
    fclose(maps);
    return count;
}

static void forbid_mmap(void)
{
    struct sock_filter filter[] = {
        BPF_STMT(BPF_LD | BPF_W | BPF_ABS, 0),
        BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, SYS_mmap, 0, 1),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_KILL_PROCESS),
        BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
    };
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    check(prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){4, filter}) == 0);
}

int main(int argc, char **argv)
{
    say("started");
    if (mode("seccomp"))
        forbid_mmap();
    if (mode("shared"))
        pthread_create(&(pthread_t){0}, NULL, share_the_loop, NULL);
    if (mode("shared") || mode("range"))
        total = sum_below(3000000);
    else
        run(1000);
    if (mode("fault")) {
        pointer = NULL;
        hot(-1);
    }
    if (mode("fork")) {
        if (fork() == 0) {
            run(1000);
            say("child has %d pages of ours", anonymous_code());
            _exit(0);
        }
        int status;
        check(wait(&status) > 0 && status == 0);
    }
    if (mode("library")) {
        for (int round = 0; round < 2; round++) {
            void *library = dlopen(argv[2], RTLD_NOW);
            long (*function)(long) = dlsym(library, "plugin_hot");
            for (long i = 0; i < 1000; i++)
                check(function(i) == i * 3 + 1);
            dlclose(library);
        }
    }
    if (mode("forever")) {
        ready();
        while (!stop)
            run(1000);
    }
    done();
    say("total %ld with %d pages of ours", total, anonymous_code());
}

/* States of a program that stops, steps, system calls by the stub and detaching must leave alone. */
#include "test.h"
#include "delicate.h"
#include <dlfcn.h>
#include <errno.h>
#include <fcntl.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <time.h>

volatile long counter, never, go;
char *data;
void (*code)(void);
static volatile int served;

void start(void) {}
void middle(void) {}
static void serve(int number) { served = number; }

static int dawdle(void *path)
{
    say("asleep");
    return open(path, O_RDONLY) < 0;
}

static void *copy_of_code(int protection, int flags)
{
#ifdef __x86_64__
    static const unsigned body = 0xc3;
#else
    static const unsigned body = 0xd65f03c0;
#endif
    int file = memfd_create("code", 0);
    check(write(file, &body, 4) == 4);
    return mmap(NULL, 4096, protection, flags, file, 0);
}

int main(int argc, char **argv)
{
    static long stack[1 << 13] __attribute__((aligned(16)));
    int status;
    sigset_t mask;
    struct sigaction action;
    data = strdup("hello");
    code = mode("shared") ? copy_of_code(PROT_READ | PROT_WRITE | PROT_EXEC, MAP_SHARED)
                          : copy_of_code(PROT_READ | PROT_WRITE, MAP_PRIVATE);
    signal(SIGTRAP, mode("ignore") ? SIG_IGN : serve);
    signal(SIGUSR1, serve);
    /* As any list of allowed calls does, this kills for a call that a debugger has skipped. */
    if (argc > 2 && strcmp(argv[2], "confined") == 0)
        confine(-1, SECCOMP_RET_KILL_PROCESS);
    ready();
    if (mode("flags")) {
        store_with_flags(&counter, stack + 64);
        middle();
    }
    if (mode("sequence")) {
        add_in_sequence(&counter, 1);
        check(counter == 1);
    }
    if (mode("epoll"))
        check(epoll_wait(epoll_create1(0), &(struct epoll_event){0}, 1, -1) < 0 && served == SIGUSR1);
    if (mode("read") || mode("ignore")) {
        int ends[2];
        sigaction(SIGUSR1, &(struct sigaction){.sa_handler = serve}, NULL);
        check(pipe(ends) == 0 && read(ends[0], &status, 1) < 0 && errno == EINTR);
        check(signal(SIGTRAP, SIG_DFL) == (mode("ignore") ? SIG_IGN : serve));
    }
    if (mode("blocked")) {
        sigfillset(&mask);
        start();
        sigprocmask(SIG_BLOCK, &mask, NULL);
        for (int i = 0; i < 500; i++) counter++; /* with every signal blocked */
        sigprocmask(SIG_BLOCK, NULL, &mask);
        check(sigismember(&mask, SIGTRAP) && sigaction(SIGTRAP, NULL, &action) == 0);
        check(action.sa_handler == serve);
    }
    if (mode("sigsys")) {
        signal(SIGSYS, serve);
        confine(SYS_getppid, SECCOMP_RET_TRAP);
        getppid();
        check(served == SIGSYS);
    }
#ifdef __x86_64__
    if (mode("trap")) {
        asm("int3");
        check(served == SIGTRAP);
    }
#endif
    if (mode("data") || mode("shared")) {
        unsigned before = *(unsigned *)code;
        start();
        check(strcmp(data, "hello") == 0 && *(unsigned *)code == before);
        check(mprotect(code, 4096, PROT_READ | PROT_EXEC) == 0);
        code();
    }
    if (mode("undumpable")) {
        prctl(PR_SET_DUMPABLE, 0);
        if (fork() == 0)
            _exit((middle(), prctl(PR_GET_DUMPABLE)));
        check(wait(&status) > 0 && status == 0);
        middle();
    }
    if (mode("stale")) {
        /* Code that had a breakpoint gives way to data that is full of traps. */
        unsigned trap = strtoul(argv[2], NULL, 16);
        check(mprotect(code, 4096, PROT_READ | PROT_EXEC) == 0);
        start();
        code();
        mmap(code, 4096, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED, -1, 0);
        *(unsigned *)code = trap;
        if (fork() == 0)
            _exit(*(volatile unsigned *)code != trap);
        check(wait(&status) > 0 && status == 0);
    }
    if (mode("late")) {
        /* Waiting for a vfork child that is not traced is as deaf as waiting for a slow disk. */
        while (!go)
            usleep(1000);
        clone(dawdle, stack + (1 << 13), CLONE_VFORK | CLONE_UNTRACED | SIGCHLD, argv[2]);
        counter++;
    }
    if (mode("vfork")) {
        pthread_t thread;
        if (argc > 3)
            pthread_create(&thread, NULL, (void *(*)(void *))pause, NULL);
        while (!go)
            usleep(1000);
        for (int i = 0; i < 100; i++)
            middle();
        if (vfork() == 0)
            _exit(dawdle(argv[2]));
    }
    if (mode("ticks"))
        for (int i = 0; i <= 6000; i++)
            i % 6000 ? middle() : start();
    if (mode("vast")) {
        data = mmap(NULL, 256UL << 30, PROT_READ, MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0);
        say("room %lx", (long)data);
        while (!served)
            usleep(1000);
    }
    say("finished");
}

/* Writes to large objects in the ways that page protection could get wrong. */
#include "test.h"
#include <setjmp.h>
#include <stdatomic.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/uio.h>

struct block {
    long cell[200];
};
struct {
    struct block watched;
    atomic_long neighbour;
    long singles[20][2];
} data __attribute__((aligned(1 << 16)));
static char *trap_page;
static int ends[2];
static sigjmp_buf recovery;

void start(void) {}

static void on_fault(int number, siginfo_t *info, void *context)
{
    /* SIGSEGV is blocked in here, so a careless fault would reset this handler. */
    data.neighbour++;
    check(info->si_addr == trap_page);
    siglongjmp(recovery, 1);
}

static void on_signal(int number)
{
    data.neighbour++;
}

static void *read_into_block(void *unused)
{
    check(read(ends[0], &data.watched.cell[9], 8) == 8);
    return NULL;
}

static void *crowd(void *index)
{
    sigset_t all, after;
    sigfillset(&all);
    pthread_sigmask(SIG_BLOCK, &all, NULL);
    for (int i = 0; i < 50; i++)
        data.neighbour++;
    data.watched.cell[(long)index] = 1;
    pthread_sigmask(SIG_BLOCK, NULL, &after);
    check(sigismember(&after, SIGSEGV));
    return NULL;
}

void *on_stack(void *unused)
{
    struct block local = {0};
    signal(SIGURG, on_signal);
    raise(SIGURG); /* local is ready */
    check(data.neighbour == 1 && pipe(ends) == 0);
    local.cell[150] = 7;
    return (void *)local.cell[150];
}

int main(int argc, char **argv)
{
    pthread_t threads[4];
    long page = sysconf(_SC_PAGESIZE), value = 42;
    check(socketpair(AF_UNIX, SOCK_DGRAM, 0, ends) == 0);
    trap_page = mmap(NULL, page, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    sigaction(SIGSEGV, &(struct sigaction){.sa_sigaction = on_fault, .sa_flags = SA_SIGINFO}, NULL);
    start();
    if (mode("many"))
        for (int i = 0; i < 20; i++)
            data.singles[i][0] = i + 1;
    if (mode("syscall")) {
        check(write(ends[1], &value, 8) == 8 && write(ends[1], &value, 8) == 8);
        check(read(ends[0], (void *)&data.neighbour, 8) == 8);
        struct iovec into = {&data.watched.cell[5], 8};
        check(recvmsg(ends[0], &(struct msghdr){.msg_iov = &into, .msg_iovlen = 1}, 0) == 8);
    }
    while (mode("syscalls") && value++ < 42 + atoi(argv[2])) {
        check(write(ends[1], &value, 8) == 8);
        /* After these, the stub no longer expects a write. */
        for (int i = 0; i < 8; i++)
            getppid();
        check(read(ends[0], &data.watched.cell[5], 8) == 8);
    }
    if (mode("asleep")) {
        pid_t parent = getpid();
        if (fork() == 0) {
            char path[32], state = 0;
            sprintf(path, "/proc/%d/stat", parent);
            for (FILE *stat; state != 'S'; fclose(stat))
                check((stat = fopen(path, "r")) && fscanf(stat, "%*d %*s %c", &state) == 1);
            struct iovec from = {&value, 8}, to = {&data.watched.cell[5], 8};
            _exit(process_vm_writev(parent, &from, 1, &to, 1, 0) != 8);
        }
        read(ends[0], &value, 8);
    }
    if (mode("blocked")) {
        pthread_create(&threads[0], NULL, read_into_block, NULL);
        usleep(20000);
        data.watched.cell[8] = 1;
        check(write(ends[1], &value, 8) == 8);
        pthread_join(threads[0], NULL);
    }
    if (mode("handler"))
        for (volatile int i = 0; i < 3; i++)
            if (!sigsetjmp(recovery, 1))
                *trap_page = 1;
    if (mode("mprotect")) {
        trap_page = (char *)&data.watched;
        signal(SIGURG, SIG_IGN);
        sigaction(SIGSEGV, &(struct sigaction){.sa_handler = _exit}, NULL);
        check(mprotect(&data, page, PROT_READ | PROT_WRITE) == 0);
        data.watched.cell[1] = 1;
        check(mprotect(&data, page, PROT_READ) == 0);
        data.watched.cell[2] = 2;
    }
    if (mode("threads")) {
        for (long i = 0; i < 4; i++)
            pthread_create(&threads[i], NULL, crowd, (void *)i);
        for (long i = 0; i < 4; i++)
            pthread_join(threads[i], NULL);
        check(data.neighbour == 200);
    }
    if (mode("sigsuspend")) {
        sigset_t all, none;
        sigfillset(&all);
        sigemptyset(&none);
        signal(SIGURG, on_signal);
        sigprocmask(SIG_BLOCK, &all, NULL);
        raise(SIGURG);
        sigsuspend(&none);
        raise(SIGURG);
        epoll_pwait(epoll_create1(0), &(struct epoll_event){0}, 1, -1, &none);
        check(data.neighbour == 2);
    }
    if (mode("stack"))
        on_stack(NULL);
    if (mode("thread-stack")) {
        pthread_create(&threads[0], NULL, on_stack, NULL);
        pthread_join(threads[0], NULL);
    }
    data.neighbour++;
    data.watched.cell[199] = 5;
    say("finished"); /* after the last write */
}

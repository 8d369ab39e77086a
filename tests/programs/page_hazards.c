/* Things that a program may do around a large watched object, which must go as they always do. */
#include "test.h"
#include "delicate.h"
#include <errno.h>
#include <fcntl.h>
#include <linux/futex.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>
#include <sys/uio.h>

#define REGION (16 << 20)

struct object { long cell[80]; };
struct page {
    struct object watched, second;
    volatile long neighbour;
    int word;
    char buffer[];
} *page;
__thread struct object local;
struct object *object;
static char *region;
static volatile int finished;
static int ends[2];

void start(void) {}
void middle(void) {}

static void *poll_often(void *timeout)
{
    int poller = epoll_create1(0);
    struct epoll_event event = {.events = EPOLLIN};
    check(epoll_ctl(poller, EPOLL_CTL_ADD, ends[0], &event) == 0);
    for (check(write(ends[0], "", 1) == 1); !finished;)
        check(epoll_wait(poller, &event, 1, (long)timeout) >= 0);
    return NULL;
}

static void *wait_for_message(void *unused)
{
    char byte;
    check(recvmsg(ends[0], &(struct msghdr){.msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1}, 0) == 1);
    return NULL;
}

static void *wait_for_all(void *unused)
{
    check(recv(ends[0], page->buffer, 2, MSG_WAITALL) == 2);
    return NULL;
}

static void *wait_on_word(void *unused)
{
    while (!page->word)
        check(syscall(SYS_futex, &page->word, FUTEX_WAIT, 0, NULL) == 0 || errno == EAGAIN);
    return NULL;
}

static void *confined(void *call)
{
    confine((long)call, SECCOMP_RET_KILL_PROCESS);
    page->neighbour++;
    page->watched.cell[1] = 1;
    return NULL;
}

static void *with_local(void *unused)
{
    object = &local;
    middle();
    for (int i = 1; i <= 2; i++)
        local.cell[5] += i;
    return NULL;
}

static void *announce_exit(void *unused)
{
    syscall(SYS_set_tid_address, &page->word);
    return NULL;
}

/* Starts a thread, and returns once it sleeps. */
static pthread_t start_sleeper(void *(*function)(void *), long argument)
{
    char path[64], text[8] = "";
    pthread_t thread;
    clockid_t clock;
    pthread_create(&thread, NULL, function, (void *)argument);
    pthread_getcpuclockid(thread, &clock);
    sprintf(path, "/proc/self/task/%d/wchan", ~(clock >> 3));
    while (text[0] < 'a' || strncmp(text, "ptrace", 6) == 0) {
        int file = open(path, O_RDONLY);
        check(read(file, text, 7) > 0 && close(file) == 0);
    }
    return thread;
}

static size_t stack_size(void)
{
    volatile char room[3 << 16];
    pthread_attr_t attributes;
    size_t size;
    pthread_getattr_np(pthread_self(), &attributes);
    pthread_attr_getstacksize(&attributes, &size);
    return size + (room[0] = 0);
}

static void join(pthread_t thread)
{
    finished = 1;
    check(write(ends[1], "", 1) == 1 && pthread_join(thread, NULL) == 0);
}

int main(int argc, char **argv)
{
    struct object on_stack = {0};
    size_t size = stack_size();
    int flags = MAP_PRIVATE | MAP_ANONYMOUS, status;
    char byte;
    /* A mapping that has never been written to, and that does not merge with its neighbours. */
    region = (char *)mmap(NULL, REGION + (2 << 16), PROT_NONE, flags, -1, 0) + (1 << 16);
    check(mprotect(region, REGION, PROT_READ | PROT_WRITE) == 0);
    page = (void *)(region + (1 << 16)), object = mode("stack") ? &on_stack : &page->watched;
    check(socketpair(AF_UNIX, SOCK_STREAM, 0, ends) == 0);
    prctl(PR_SET_PTRACER, PR_SET_PTRACER_ANY);
    start();

    if (mode("mremap")) {
        region[0] = region[REGION - 1] = page->neighbour = 1;
        middle();
        check(mremap(region, REGION, 2 * REGION, MREMAP_MAYMOVE) != MAP_FAILED);
        return 0;
    }
    if (mode("remap")) {
        check(munmap(page, 1 << 16) == 0);
        middle();
        check(mmap(page, 1 << 16, PROT_READ | PROT_WRITE, flags, -1, 0) == page);
    }
    if (mode("discard")) {
        for (int i = 0; i < 8; i++)
            getppid();
        usleep(50000);
        check(madvise(page, 1 << 16, MADV_DONTNEED) == 0);
    }
    if (mode("stack"))
        check(stack_size() == size);
    if (mode("fill")) {
        void *to = page->buffer;
        size_t count = region + REGION - page->buffer;
#ifdef __x86_64__
        asm volatile("rep stosb" : "+D"(to), "+c"(count) : "a"(1) : "memory");
#else
        memset(to, 1, count);
#endif
    }
    if (mode("delicate")) {
        store_wide(page->buffer);
        store_with_flags(&page->neighbour, page->buffer + 1028);
        page->neighbour = 0;
        add_exclusively(&page->neighbour);
        add_in_sequence(&page->neighbour, 9);
        check(page->neighbour == 2);
    }
    if (mode("epoll")) {
        pthread_t thread = start_sleeper(poll_often, atol(argv[2]));
        check(read(ends[1], &byte, 1) == 1);
        for (int i = 0; i < 200; i++)
            page->neighbour++;
        join(thread);
    }
    if (mode("recvmsg")) {
        pthread_t thread = start_sleeper(wait_for_message, 0);
        for (volatile int i = 0; i < 50000000; i++)
            ;
        join(thread);
    }
    if (mode("waitall")) {
        check(write(ends[1], "", 1) == 1);
        pthread_t thread = start_sleeper(wait_for_all, 0);
        for (volatile int i = 0; i < 300; i++)
            ;
        join(thread);
    }
    if (mode("futex")) {
        pthread_t thread = start_sleeper(wait_on_word, 0);
        page->word = 1;
        syscall(SYS_futex, &page->word, FUTEX_WAKE, 1);
        join(thread);
    }
    if (mode("exit")) {
        page->word = 1;
        pthread_create(&(pthread_t){0}, NULL, announce_exit, NULL);
        while (*(volatile int *)&page->word)
            usleep(1000);
    }
    if (mode("peer")) {
        if (fork() == 0) {
            struct iovec from = {"hello", 6}, to = {page->buffer, 6};
            _exit(read(ends[0], &byte, 1) != 1 || process_vm_writev(getppid(), &from, 1, &to, 1, 0) != 6);
        }
        middle();
        check(write(ends[1], "", 1) == 1 && wait(&status) > 0 && status == 0 && page->buffer[4] == 'o');
    }
    if (mode("both")) {
        char text[2 * sizeof(struct object)];
        memset(text, 1, sizeof text);
        check(write(ends[1], text, sizeof text) > 0 && read(ends[0], page, sizeof text) == sizeof text);
        return 0;
    }
    if (mode("seccomp") || mode("local")) {
        pthread_t thread;
        pthread_create(&thread, NULL, mode("local") ? with_local : confined, (void *)SYS_mprotect);
        pthread_join(thread, NULL);
    }
    object->cell[79] = 5;
    say("finished"); /* after the last write */
}

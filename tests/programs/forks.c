/* Forks, vforks or execs, as its argument says. A child's status shows that it ran unharmed. */
#include "test.h"

volatile int touched;
static char *self;

void both_call_this(void)
{
    touched++;
}

void in_child(void) {}
void in_parent(void) {}
void after_exec(void) {}

static void *exec_self(void *unused)
{
    execl(self, self, "execed", NULL);
    _exit(98);
}

int main(int argc, char **argv)
{
    self = argv[0];
    if (mode("execed")) {
        after_exec();
        say("execed");
        return 7;
    }
    if (mode("exec"))
        exec_self(NULL);
    if (mode("thread-exec")) {
        pthread_t thread;
        pthread_create(&thread, NULL, exec_self, NULL);
        pthread_join(thread, NULL);
    }

    pid_t child = mode("vfork") ? vfork() : fork();
    if (child == 0) {
        in_child();
        both_call_this();
        if (mode("vfork"))
            exec_self(NULL);
        _exit(7);
    }
    int status;
    check(waitpid(child, &status, 0) == child);
    say("child's status %#x", status);
    in_parent();
    both_call_this();
}

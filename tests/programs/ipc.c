/* Creates one System V object of each kind. Run it in an IPC namespace of its own. */
#include "test.h"
#include <sys/msg.h>
#include <sys/sem.h>
#include <sys/shm.h>

void created(void) {}

int main(void)
{
    check(shmget(71, 4096, IPC_CREAT | 0640) >= 0);
    check(semget(72, 3, IPC_CREAT | 0600) >= 0);
    check(msgget(73, IPC_CREAT | 0660) >= 0);
    created();
}

/* knock PORT|PATH: asks a stub on loopback or a Unix socket for its status, and prints the answer. */
#include "test.h"
#include <arpa/inet.h>
#include <sys/un.h>

int main(int argc, char **argv)
{
    struct sockaddr_in tcp = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}};
    struct sockaddr_un local = {AF_UNIX};
    strncpy(local.sun_path, argv[1], sizeof local.sun_path - 1);
    int is_path = argv[1][0] == '/';
    int fd = socket(is_path ? AF_UNIX : AF_INET, SOCK_STREAM, 0);
    check(connect(fd, is_path ? (void *)&local : (void *)&tcp,
                  is_path ? sizeof local : sizeof tcp) == 0);
    char reply;
    send(fd, "$?#3f", 5, MSG_NOSIGNAL);
    say("%s", recv(fd, &reply, 1, 0) == 1 ? "served" : "refused");
}

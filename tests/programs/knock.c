/* knock PORT [ADDRESS], knock PATH: sends a stub one packet, and prints whether it was served. */
#include "test.h"
#include <arpa/inet.h>
#include <sys/un.h>

int main(int argc, char **argv)
{
    struct sockaddr_in tcp = {AF_INET, htons(atoi(argv[1])), {htonl(INADDR_LOOPBACK)}};
    if (argc > 2)
        check(inet_aton(argv[2], &tcp.sin_addr));
    struct sockaddr_un local = {AF_UNIX};
    strncpy(local.sun_path, argv[1], sizeof local.sun_path - 1);
    int is_path = argv[1][0] == '/';
    int fd = socket(is_path ? AF_UNIX : AF_INET, SOCK_STREAM, 0);
    if (is_path ? connect(fd, &local, sizeof local) : connect(fd, &tcp, sizeof tcp)) {
        say("unreachable");
        return 0;
    }
    char reply;
    send(fd, "$?#3f", 5, MSG_NOSIGNAL);
    say("%s", recv(fd, &reply, 1, 0) == 1 ? "served" : "refused");
}

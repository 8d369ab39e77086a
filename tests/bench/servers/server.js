// An HTTP server that keeps its garbage collector and its compiler busy.
const crypto = require("crypto");
require("http")
  .createServer((_, reply) => reply.end(crypto.createHash("sha256").update(Buffer.alloc(4096)).digest("hex")))
  .listen(process.argv[2], "127.0.0.1");

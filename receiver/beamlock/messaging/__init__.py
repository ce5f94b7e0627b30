"""Messages, and the sockets and files that carry them."""

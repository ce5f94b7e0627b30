"""The worker processes: what they are given, what they do, and who watches over them."""

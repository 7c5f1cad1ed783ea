"""One Metropolis–Hastings transition, and the moves that are its parts."""

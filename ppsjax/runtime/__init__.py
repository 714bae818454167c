"""How programs are compiled, kept, batched and laid over a device. It knows nothing of signals."""

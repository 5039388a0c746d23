"""One-call design, tuning and the certified gap."""

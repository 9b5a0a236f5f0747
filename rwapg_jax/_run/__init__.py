"""A whole run: the loop, the certificate, the Newton finish and working sets."""

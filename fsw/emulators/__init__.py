"""What the emulators of all devices share."""

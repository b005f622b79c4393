"""Every reader and writer: scans, angle lists, training images, volumes and pictures."""

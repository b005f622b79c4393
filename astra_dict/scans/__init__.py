"""Files to sinograms and back: readers, preparation, the centre of rotation, and volume files."""

"""From readings to sinograms: values, defects, air and the axis."""

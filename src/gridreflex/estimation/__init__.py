"""From phasors to the state of the grid."""

"""Systems, in which every number is known: `Ssf`, its results and its constructors."""

"""SVGD on simplices, and the samplers of arms that have particles of their own."""

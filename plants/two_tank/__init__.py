"""Two tanks joined by pipes, in two layouts. The equations are Chang and Hwang's (1998), and all values are ours."""

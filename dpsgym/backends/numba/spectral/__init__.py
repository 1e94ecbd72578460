"""The compiled form of `discretise.spectral`: Chebyshev collocation in space, and ETDRK4 in time.

A field's boundary conditions B q = g fix its end nodes: q = P q + S g, where the lifting S inverts
B on those nodes and P = I - S B. With A the operator of the field's transport and diffusion,

    q_t = M q + P (A S g + sources),    M = P A P.

Start reading at `stepping`. `conditions` handles B, S and g, `exponentials` builds the propagators
of M, `frozen` corrects for parameters that change too often to rebuild those, and `layout` says
where everything lies in the workspace.
"""

"""One step of an integration, by the tuned Tsit5, by Rodas4 or by any diffrax solver, behind one interface."""

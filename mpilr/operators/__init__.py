"""The language in which an equation is stated: stencils, coefficients, forms and fluxes."""

"""What `jaxcut check` does with a device. It needs no LP solver and no Arb."""

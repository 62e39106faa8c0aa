"""Emergency control in currents and voltages, after Misra, Roald, Vuffray and Chertkov."""

"""What nature does: devices, heralding stations and programs' qubits. It knows no demands and no schedule."""

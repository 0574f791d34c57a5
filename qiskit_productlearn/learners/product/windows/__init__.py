"""The search for states whose overlap with every product state is small, a few qubits at a time.

ln F is the sum over qubits of ln P(the qubit reads 0 | the earlier qubits read 0), and after a
shallow circuit each term depends mostly on a few neighbours.
"""

OPENQASM 3.0;
include "stdgates.inc";
gate rzx(p0) _gate_q_0, _gate_q_1 {
  h _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  rz(p0) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  h _gate_q_1;
}
gate rxx(p0) _gate_q_0, _gate_q_1 {
  h _gate_q_0;
  h _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  rz(p0) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  h _gate_q_1;
  h _gate_q_0;
}
gate unitary _gate_q_0, _gate_q_1 {
  U(2.1040569612442397, -1.2279042297915843, -1.8989368447191852) _gate_q_0;
  U(1.9753298312113463, -2.76607918412106, -0.056392362281339814) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  U(0.8120081521376578, -pi/2, pi/2) _gate_q_0;
  U(1.3121025487346678, -0.750356722322282, -0.2678133456092633) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  U(0.5059531307906262, 0, -pi/2) _gate_q_0;
  U(pi/3, 2.5261129449194053, -0.6154797086703869) _gate_q_1;
  cx _gate_q_0, _gate_q_1;
  U(0.6616316174093991, 1.073786122429099, -2.82584695144259) _gate_q_0;
  U(2.4123528246987567, -0.5746043170739314, 2.5642703674077456) _gate_q_1;
}
bit[3] meas;
qubit[3] q;
id q[0];
rzx(3.811604993109835) q[2], q[1];
cry(5.3872299529679575) q[1], q[2];
tdg q[0];
rxx(3.402101183476623) q[1], q[0];
ry(1.8831453470115125) q[2];
sx q[2];
p(4.066411630084061) q[1];
unitary q[2], q[0];
barrier q[0], q[1], q[2];
meas[0] = measure q[0];
meas[1] = measure q[1];
meas[2] = measure q[2];

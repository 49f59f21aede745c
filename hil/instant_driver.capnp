@0xb7d94c20e5a31f86;

using Hbw = import "/hbw.capnp";

interface Direct extends(Hbw.HbwRpc, Hbw.HbwModel) {}
interface Attested extends(Hbw.HbwDriver) {}

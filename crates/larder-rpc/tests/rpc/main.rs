#![cfg(test)]

mod codecs;
mod credentials;
mod edge;
mod fetching;
mod rig;
mod sunrpc_wire;
mod thrift_wire;

#![cfg(test)]

mod codecs;
mod credentials;
mod fetching;
mod rig;
mod sunrpc_wire;
mod thrift_wire;

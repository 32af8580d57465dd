//! Content codings, `--compress` and `--esi`.
#![cfg(test)]

mod codings;
mod compression;
mod compression_validators;
mod esi;
mod esi_limits;
mod rig;
mod site_rules;

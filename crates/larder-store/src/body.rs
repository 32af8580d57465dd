use std::sync::Arc;

use larder_disk::Extent;

use crate::Buffer;

/// An object's bytes. They can be read while they arrive.
pub enum Body {
    Memory(Buffer),
    /// A body on disk, which may have gaps.
    Disk(Arc<Extent>),
}

impl Body {
    /// The final length, if it is known yet.
    pub fn length(&self) -> Option<u64> {
        match self {
            Self::Memory(buffer) => buffer.length(),
            Self::Disk(extent) => extent.length(),
        }
    }

    pub fn is_whole(&self) -> bool {
        match self {
            Self::Memory(buffer) => buffer.is_whole(),
            Self::Disk(extent) => extent.is_whole(),
        }
    }

    pub fn buffer(&self) -> Option<&Buffer> {
        if let Self::Memory(buffer) = self { Some(buffer) } else { None }
    }

    pub fn extent(&self) -> Option<&Arc<Extent>> {
        if let Self::Disk(extent) = self { Some(extent) } else { None }
    }
}

//! From a shard key to its partition.
//!
//! The hash is PostgreSQL's own extended hash with seed 0, so that the node and `kintsugi.partition_of` on a
//! shard agree. It is a stored format: see [`HASH_VERSION`].

use kintsugi_conf::KeyKind;
use serde::{Deserialize, Serialize};

/// Version 1: the low 63 bits of the hash, modulo the number of partitions. NULL is in partition 0.
pub const HASH_VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Partition(pub u16);

impl Partition {
    pub const OF_NULL: Self = Self(0);

    /// Of a key in the text format; `None` unless PostgreSQL certainly reads it so.
    pub fn of_text(kind: KeyKind, text: &[u8], partitions: u16) -> Option<Self> {
        match kind {
            KeyKind::Integer => Self::of_integer_text(text, partitions),
            KeyKind::Uuid => Self::of_uuid_text(text, partitions),
            KeyKind::Text => Some(Self::of_bytes(text, partitions)),
        }
    }

    /// Of an int2, int4 or int8.
    pub fn of_integer(value: i64, partitions: u16) -> Self {
        // Folding the halves this way makes the three widths agree.
        let (low, high) = (value as u32, (value >> 32) as u32);
        let folded = low ^ if value >= 0 { high } else { !high };
        Self::of_bytes(&folded.to_le_bytes(), partitions)
    }

    /// Of UTF-8 text, or of the 16 bytes of a uuid.
    pub fn of_bytes(value: &[u8], partitions: u16) -> Self {
        Self(((jenkins(value) & i64::MAX as u64) % u64::from(partitions)) as u16)
    }

    /// Of an integer as PostgreSQL reads it from text; `None` unless it certainly does.
    pub fn of_integer_text(text: &[u8], partitions: u16) -> Option<Self> {
        let value = std::str::from_utf8(text.trim_ascii()).ok()?.parse().ok()?;
        Some(Self::of_integer(value, partitions))
    }

    /// Of an integer of any width in the binary format.
    pub fn of_integer_binary(bytes: &[u8], partitions: u16) -> Option<Self> {
        let value = match *bytes {
            [a, b] => i16::from_be_bytes([a, b]).into(),
            [a, b, c, d] => i32::from_be_bytes([a, b, c, d]).into(),
            _ => i64::from_be_bytes(bytes.try_into().ok()?),
        };
        Some(Self::of_integer(value, partitions))
    }

    /// Of a uuid as PostgreSQL reads it: optional braces, and a hyphen after any group of four digits.
    pub fn of_uuid_text(text: &[u8], partitions: u16) -> Option<Self> {
        let mut rest = match text.strip_prefix(b"{") {
            Some(inner) => inner.strip_suffix(b"}")?,
            None => text,
        };
        let mut bytes = [0; 16];
        for (index, byte) in bytes.iter_mut().enumerate() {
            let (&[high, low], tail) = rest.split_first_chunk()?;
            *byte = (char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8;
            rest = tail.strip_prefix(b"-").filter(|_| index % 2 == 1 && index < 15).unwrap_or(tail);
        }
        rest.is_empty().then(|| Self::of_bytes(&bytes, partitions))
    }
}

/// Bob Jenkins's lookup3, as PostgreSQL varies it on a little-endian machine.
fn jenkins(key: &[u8]) -> u64 {
    let mut state = [0x9e37_79b9_u32.wrapping_add(key.len() as u32).wrapping_add(3_923_095); 3];
    let absorb = |state: &mut [u32; 3], block: &[u8]| {
        for (word, bytes) in state.iter_mut().zip(block.chunks_exact(4)) {
            *word = word.wrapping_add(u32::from_le_bytes([bytes[0], bytes[1], bytes[2], bytes[3]]));
        }
    };
    let mut blocks = key.chunks_exact(12);
    for block in &mut blocks {
        absorb(&mut state, block);
        for (round, bits) in [4, 6, 8, 16, 19, 4].into_iter().enumerate() {
            let (this, next, last) = (round % 3, (round + 1) % 3, (round + 2) % 3);
            state[this] = state[this].wrapping_sub(state[last]) ^ state[last].rotate_left(bits);
            state[last] = state[last].wrapping_add(state[next]);
        }
    }
    // The lowest byte of the third word is left free.
    let mut tail = [0; 12];
    for (index, byte) in blocks.remainder().iter().enumerate() {
        tail[index + usize::from(index >= 8)] = *byte;
    }
    absorb(&mut state, &tail);
    for (round, bits) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let (this, other) = ((round + 2) % 3, (round + 1) % 3);
        state[this] = (state[this] ^ state[other]).wrapping_sub(state[other].rotate_left(bits));
    }
    (u64::from(state[1]) << 32) | u64::from(state[2])
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PartitionSet {
    /// One bit each, with no zero word at the end, so that equal sets compare equal.
    words: Vec<u64>,
}

impl PartitionSet {
    pub fn insert(&mut self, partition: Partition) {
        let word = usize::from(partition.0 / 64);
        if self.words.len() <= word {
            self.words.resize(word + 1, 0);
        }
        self.words[word] |= 1 << (partition.0 % 64);
    }

    pub fn contains(&self, partition: Partition) -> bool {
        self.words.get(usize::from(partition.0 / 64)).is_some_and(|word| word >> (partition.0 % 64) & 1 == 1)
    }

    pub fn intersects(&self, other: &Self) -> bool {
        self.words.iter().zip(&other.words).any(|(ours, theirs)| ours & theirs != 0)
    }

    pub fn add_all(&mut self, other: &Self) {
        self.words.resize(self.words.len().max(other.words.len()), 0);
        self.words.iter_mut().zip(&other.words).for_each(|(ours, theirs)| *ours |= theirs);
    }

    pub fn clear(&mut self) {
        self.words.clear();
    }

    pub fn is_empty(&self) -> bool {
        self.words.is_empty()
    }

    pub fn len(&self) -> usize {
        self.words.iter().map(|word| word.count_ones() as usize).sum()
    }

    pub fn iter(&self) -> impl Iterator<Item = Partition> + '_ {
        self.words.iter().enumerate().flat_map(|(index, word)| {
            let rests = std::iter::successors(Some(*word), |rest| Some(rest & rest.wrapping_sub(1)));
            rests
                .take_while(|rest| *rest != 0)
                .map(move |rest| Partition(index as u16 * 64 + rest.trailing_zeros() as u16))
        })
    }

    /// The text form of an `int[]`.
    pub fn to_array(&self) -> String {
        let ids: Vec<String> = self.iter().map(|partition| partition.0.to_string()).collect();
        format!("{{{}}}", ids.join(","))
    }

    /// A SQL condition: the partition of the expression `key` is in this set. It reads a bit string, which
    /// costs the same for any size of set and which no setting can change the meaning of.
    pub fn condition(&self, key: &str, partitions: u16) -> String {
        let bits: String = (0..partitions).map(|id| if self.contains(Partition(id)) { '1' } else { '0' }).collect();
        format!("(pg_catalog.get_bit(B'{bits}', kintsugi.partition_of({key})) OPERATOR(pg_catalog.<>) 0)")
    }
}

impl FromIterator<Partition> for PartitionSet {
    fn from_iter<T: IntoIterator<Item = Partition>>(partitions: T) -> Self {
        let mut set = Self::default();
        partitions.into_iter().for_each(|partition| set.insert(partition));
        set
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hashes_are_those_of_postgresql() {
        // From hashtextextended(text, 0) on PostgreSQL 15.
        let known: [(&str, i64); 4] = [
            ("", -6939563903564495251),
            ("é", -763932721387459829),
            ("eleven byte", -1446953353892728106),
            ("more than two blocks of twelve", -2009297164808613341),
        ];
        for (text, hash) in known {
            assert_eq!(jenkins(text.as_bytes()) as i64, hash, "{text}");
        }
        for (value, partition) in [(0, 175), (1, 838), (-1, 330), (5000000000, 840), (-5000000000, 634)] {
            assert_eq!(Partition::of_integer(value, 1024), Partition(partition), "{value}");
        }
    }

    #[test]
    fn spellings_of_a_key_agree() {
        assert_eq!(Partition::of_integer_text(b" +042 ", 1024), Partition::of_integer_binary(&[0, 42], 1024));
        assert_eq!(Partition::of_integer_text(b"42.5", 1024), None);
        let wanted = Some(Partition::of_bytes(&[0xab; 16], 1024));
        assert_eq!(Partition::of_uuid_text(b"{ABAB-abab-abababababababababababab}", 1024), wanted);
        assert_eq!(Partition::of_uuid_text(b"ab-ababababababababababababababab", 1024), None);
    }

    #[test]
    fn sets() {
        let set: PartitionSet = [3, 64, 1023].map(Partition).into_iter().collect();
        assert_eq!((set.len(), set.to_array().as_str()), (3, "{3,64,1023}"));
        assert!(set.intersects(&[Partition(64)].into_iter().collect()));
        assert!(!set.intersects(&[Partition(65)].into_iter().collect()));
    }
}

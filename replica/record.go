package replica

import (
	"bytes"
	"encoding/binary"
	"errors"
	"hash/crc32"
)

// The layout of a store. A key's first byte says what it holds.
const (
	format        = 1
	headerKey     = "h"
	rowPrefix     = "r"
	historyPrefix = "w"
)

func historyKey(writer uint64) string {
	return string(binary.BigEndian.AppendUint64([]byte(historyPrefix), writer))
}

// A record is a msgpack array. A sealed one has one more element than it needs:
// the CRC-32 of its key and of its own bytes up to there. The first release wrote
// no checksums and skips elements that it does not know, so it can read a sealed
// store, and an upgrade can be taken back.
const (
	sealSize   = 1 + crc32.Size
	uint32Code = 0xce // msgpack's
	arrayCode  = 0x90 // plus the number of elements
)

var errChecksum = errors.New("it fails its checksum")

// spoiled stands in the store for a record that could not be read.
const spoiled = "spoiled"

func checksum(key string, data []byte) uint32 {
	// The key is not converted to bytes, which would cost every read an allocation.
	crc := ^uint32(0)
	for i := range len(key) {
		crc = crc32.IEEETable[byte(crc)^key[i]] ^ crc>>8
	}
	return crc32.Update(^crc, crc32.IEEETable, data)
}

// seal adds a checksum to an encoding, in place.
func seal(key string, data []byte) []byte {
	data[0]++
	data = append(data, uint32Code)
	return binary.BigEndian.AppendUint32(data, checksum(key, data))
}

// bare reports whether a record has just the elements that the first release wrote.
func bare(key string, record []byte) bool {
	elements := byte(1)
	switch {
	case key == "" || len(record) == 0:
		return false
	case key == headerKey:
		elements = 5
	case key[:1] == historyPrefix:
		elements = 2
	}
	return record[0] == arrayCode+elements
}

// verify checks a record's checksum. Unless sealed is set, it need not have one.
func verify(key string, record []byte, sealed bool) error {
	if !sealed && bare(key, record) {
		return nil
	}
	end := len(record) - crc32.Size
	if len(record) <= sealSize || binary.BigEndian.Uint32(record[end:]) != checksum(key, record[:end]) {
		return errChecksum
	}
	return nil
}

// unseal returns a row's record as it travels, which is without a checksum.
func unseal(record []byte) []byte {
	if bare(rowPrefix, record) {
		return record
	}
	data := bytes.Clone(record[:len(record)-sealSize])
	data[0]--
	return data
}

// keySum is what a row adds to the header's sum of keys.
func keySum(key string) uint64 { return 1<<32 | uint64(checksum(key, nil)) }
